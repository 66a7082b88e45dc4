import importlib
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

triton = pytest.importorskip("triton", reason="torch brings Triton on Linux only")

from triton.backends.compiler import GPUTarget  # noqa: E402
from triton.runtime.jit import JITFunction, mangle_type  # noqa: E402

from torch_pitchasr.kernels import cuda, dispatch  # noqa: E402
from torch_pitchasr.kernels.checks import checks  # noqa: E402

KERNELS = {
    function
    for found in pkgutil.iter_modules(cuda.__path__)
    for name, function in vars(importlib.import_module(f"{cuda.__name__}.{found.name}")).items()
    if isinstance(function, JITFunction) and name.endswith("_kernel")
}


def test_kernels_equal_their_definitions_under_the_interpreter():
    tests = Path(__file__).with_name("triton_interpreted.py")
    environment = os.environ | {"TRITON_INTERPRET": "1"}
    command = sys.executable, "-m", "pytest", "-q", tests
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def variants(monkeypatch, calls):
    """What Triton would compile for these calls: each kernel with its types and constants."""
    launched = {}

    def record(kernel, *arguments, grid, warmup, **constants):
        named = dict(zip(kernel.arg_names, arguments, strict=False))
        assert all(p.do_not_specialize for p in kernel.params if p.name in named)
        types = {name: mangle_type(value) for name, value in named.items()}
        options = {name: constants.pop(name) for name in constants.keys() - set(kernel.arg_names)}
        types |= dict.fromkeys(constants, "constexpr")
        launched[kernel, repr(types), repr(constants)] = kernel, types, constants, options

    monkeypatch.setattr(JITFunction, "run", record)
    for kernel, inputs in calls:
        if dispatch.exists("cuda", kernel):
            dispatch._find("cuda", kernel)(*inputs)
    return launched


def of_checks(frames):
    return [(check.kernel, check.inputs) for check in checks(frames)]


def test_no_shape_makes_a_kernel_compile_again(monkeypatch):
    first, second = (variants(monkeypatch, of_checks(frames)) for frames in (16, 7))
    assert first.keys() == second.keys() and {kernel for kernel, *_ in first} == KERNELS


@pytest.mark.parametrize("capability", [75, 80, 90])
def test_kernels_compile_without_spills_or_fences(monkeypatch, tmp_path, capability):
    one = torch.ones(1, dtype=torch.long)
    at_16_khz = [
        ("tunnels.between_harmonics", (torch.ones(1, 512), torch.ones(1), 513, 161)),
        *(("sifting.sifted_parts", (torch.ones(1, size), one, one, 8)) for size in (256, 512)),
    ]
    for kernel, types, constants, options in variants(
        monkeypatch, of_checks(8) + at_16_khz
    ).values():
        source = triton.compiler.ASTSource(kernel, types, constants)
        compiled = triton.compile(source, GPUTarget("cuda", capability, 32), options)
        (tmp_path / "cubin").write_bytes(compiled.asm["cubin"])
        command = triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", tmp_path / "cubin"
        usage = subprocess.run(command, capture_output=True, text=True).stdout
        assert re.findall(r"(?:STACK|LOCAL):(\d+)", usage) == ["0", "0"], (kernel, usage)
        assert not re.search(r"acq_rel|membar|fence\.sc", compiled.asm["ptx"]), kernel


def test_a_cache_that_cannot_be_written_is_replaced(tmp_path):
    (tmp_path / "file").touch()
    program = (
        "import triton, torch_pitchasr.kernels.cuda.runtime\n"
        "triton.runtime.cache.FileCacheManager('key').put(b'compiled', 'kernel')"
    )
    environment = os.environ | {"TRITON_CACHE_DIR": str(tmp_path / "file/cache")}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
