"""What a device makes of every kernel, and how fast it runs the main jobs."""

import platform
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from itertools import pairwise
from time import perf_counter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from torch_pitchasr import __version__
from torch_pitchasr.diagnostics.steps import MOST_STEP_ERROR, error_of_a_step
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import frontend
from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.kernels import dispatch
from torch_pitchasr.kernels.checks import TOLERANCE, checks, checks_of_many_items
from torch_pitchasr.pitch import pitch_tracker
from torch_pitchasr.recognizer import Recognizer

MOST_JOB_ERROR = 0.01
_ITEM_SECONDS = 4
_JOBS: dict[str, Callable[[], Any]] = {
    "pitch": pitch_tracker,
    **{name: partial(frontend, name) for name in ("mfcc", "md-tunnel", "fbank-pitch")},
    "enhancer": Enhancer,
    "digits": Recognizer.load,
    "English commands": partial(Recognizer.english, ["yes", "no", "stop", "go"]),
}


class Row(NamedTuple):
    cells: list[str]
    passed: bool


def versions(device: torch.device) -> str:
    installed = (
        d for name in ("torch", "triton", "numba") for d in metadata.distributions(name=name)
    )
    hardware = f"{platform.machine()}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        hardware = f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
    software = ", ".join(f"{package.name} {package.version}" for package in installed)
    system = f"Python {platform.python_version()} on {platform.system()}"
    return f"torch_pitchasr {__version__}, {software}, {system}\n{device}: {hardware}"


def kernel_rows(device: torch.device) -> Iterator[Row]:
    """A kernel's name, its error and the verdict, for those that this device has."""
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        cases = [*checks(40), *checks_of_many_items()]
    for check in (case for case in cases if dispatch.exists(device.type, case.kernel)):
        inputs = tree_map_only(Tensor, lambda tensor: tensor.to(device), check.inputs)
        try:
            error = check.error(dispatch.launch(check.kernel, *inputs))
        except dispatch.KernelUnavailable as failure:
            yield Row([check.kernel, "", f"NOT USABLE: {failure.__cause__ or 'as above'}"], False)
        else:
            agrees = error < TOLERANCE
            yield Row([check.kernel, f"{error:.1e}", "agrees" if agrees else "DIFFERS"], agrees)
    if device.type == "cpu":
        agrees = (error := error_of_a_step()) < MOST_STEP_ERROR
        yield Row(["a stream's step", f"{error:.1e}", "agrees" if agrees else "DIFFERS"], agrees)


@torch.no_grad()
def job_rows(device: torch.device, seconds: float) -> Iterator[Row]:
    """A job's name, its speed on batches of so many ``seconds``, and its agreement with the CPU."""
    for name, build in _JOBS.items():
        module = build()
        batch = _speech(module.sample_rate, max(1, round(seconds / _ITEM_SECONDS)))
        with dispatch.definitions_only():
            expected = _main_output(module, batch[:1])
        module, batch = module.to(device), batch.to(device)
        error = job_error(_main_output(module, batch[:1]).cpu(), expected)
        run = partial(module.best_path if isinstance(module, Recognizer) else module, batch)
        speeds = [len(batch) * _ITEM_SECONDS / _time(run, device)]
        if device.type == "cuda":
            speeds.append(len(batch) * _ITEM_SECONDS / _time(_captured(run, device), device))
        cells = [name, " / ".join(f"{speed:.0f}" for speed in speeds), f"{error:.1e}"]
        agrees = error < MOST_JOB_ERROR
        yield Row([*cells, "agrees" if agrees else "DIFFERS"], agrees)


def job_error(result: Tensor, expected: Tensor) -> float:
    """What nine values in ten stay within, over the mean size. A near tie may fall either way."""
    return float((result - expected).abs().flatten().quantile(0.9) / expected.abs().mean())


def _speech(sample_rate: int, items: int) -> Tensor:
    clips = [load_audio(path, sample_rate)[0] for path in sorted(ASSETS.glob("synthetic_*.flac"))]
    speech = torch.cat(clips, 1)[:, : _ITEM_SECONDS * sample_rate]
    noise = torch.randn(items, speech.shape[1], generator=torch.Generator().manual_seed(0))
    return speech + 0.01 * noise


def _main_output(module: nn.Module, batch: Tensor) -> Tensor:
    result = module(batch)
    return result if isinstance(result, Tensor) else getattr(result, "voicing", result[0])


def _captured(run: Callable[[], Any], device: torch.device) -> Callable[[], Any]:
    """A capture and its replay take the current GPU's stream, whichever GPU has the tensors."""
    graph = torch.cuda.CUDAGraph()
    try:
        with torch.cuda.device(device), torch.cuda.graph(graph, stream=torch.cuda.Stream(device)):
            run()
    except RuntimeError as error:
        raise ValueError(f"a CUDA graph cannot be captured ({error})") from error

    def replay() -> None:
        with torch.cuda.device(device):
            graph.replay()

    return replay


def _time(run: Callable[[], Any], device: torch.device) -> float:
    """The median of three runs after the first."""
    moments = []
    for _ in range(4):
        run()
        torch.ones((), device=device).item()  # Waits for any kind of device.
        moments.append(perf_counter())
    return statistics.median(b - a for a, b in pairwise(moments))
