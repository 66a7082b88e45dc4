import os
import subprocess
import sys
from pathlib import Path

import pytest

triton = pytest.importorskip("triton", reason="torch brings Triton on Linux only")

from triton.backends.compiler import GPUTarget  # noqa: E402

from torch_pitchasr.kernels.cuda import likelihood, trellis  # noqa: E402

TYPES = {"alphas": "*fp64", "needed": "*u8", "floor": "fp32"} | dict.fromkeys(
    ("lengths", "paths", "states", "sources"), "*i64"
)
WORDS, PITCH = trellis.tile_sizes(182, 14), trellis.tile_sizes(66, 66)


def test_kernels_equal_their_definitions_under_the_interpreter():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        Path(__file__).with_name("triton_interpreted.py"),
    ]
    done = subprocess.run(
        command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True
    )
    assert "5 passed" in done.stdout, done.stdout


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("kernel", "constants"),
    [
        (likelihood.forward_kernel, likelihood.TILE | {"PRUNED": True}),
        (likelihood.backward_kernel, likelihood.TILE),
        (trellis.recursion_kernel, WORDS | {"BEST_ONLY": False, "ALL_ARCS": 16}),
        (trellis.recursion_kernel, PITCH | {"BEST_ONLY": True, "ALL_ARCS": 128}),
        (trellis.posterior_kernel, WORDS),
    ],
    ids=["likelihood", "likelihood backward", "forward", "viterbi", "posteriors"],
)
def test_kernels_compile_ahead_of_time(kernel, constants, capability):
    signature = {
        name: "constexpr"
        if name in constants
        else TYPES.get(name, "i32" if name[:2] == "n_" else "*fp32")
        for name in kernel.arg_names
    }
    compiled = triton.compile(
        triton.compiler.ASTSource(kernel, signature, constants), GPUTarget("cuda", capability, 32)
    )
    assert compiled.asm["cubin"].startswith(b"\x7fELF")
