"""Time and peak memory."""

import os
import platform
import re
import statistics
import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import torch

from torch_pitchasr.corpus.memory import release_freed_memory

_STATUS, _RESET = Path("/proc/self/status"), Path("/proc/self/clear_refs")
_ROUNDS = 7


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    """The growth of the peak over what was held before; NaN where that cannot be read."""
    result: Any


def _memory(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", _STATUS.read_text())[1]) / 1e3


def timed(
    work: Callable[[], Any],
    device: torch.device | None = None,
    budget: float = 1.0,
    warm_up: bool = True,
) -> Timing:
    """The median of as many runs as fit ``budget`` seconds, after one that warms caches up."""
    on_gpu = device is not None and device.type == "cuda"
    if warm_up:
        work()
    if on_gpu:
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated() / 1e6
    elif _RESET.exists():
        # Memory that the allocator kept from earlier work would hide what this work takes.
        release_freed_memory()
        _RESET.write_text("5")
        before = _memory("VmRSS")
    times = []
    while sum(times) < budget:
        start = perf_counter()
        result = work()
        if on_gpu:
            torch.cuda.synchronize()
        times.append(perf_counter() - start)
    peak = float("nan")
    if on_gpu or _RESET.exists():
        peak = (torch.cuda.max_memory_allocated() / 1e6 if on_gpu else _memory("VmHWM")) - before
    return Timing(statistics.median(times), peak, result)


def in_turns(
    works: Sequence[Callable[[], Any]], device: torch.device | None = None, budget: float = 0.6
) -> list[Timing]:
    """Rivals take turns of ``budget`` seconds, since a shared processor's speed drifts."""
    rounds = [[timed(work, device, budget, not n) for work in works] for n in range(_ROUNDS)]
    return [
        turns[0]._replace(seconds=statistics.median(turn.seconds for turn in turns))
        for turns in zip(*rounds, strict=True)
    ]


def command(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of ``pitchasr`` in a process of its own."""
    # A child's peak starts at its parent's size, so a small process stands between the two.
    waiter = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    job, start = [sys.executable, "-m", "torch_pitchasr", *map(str, arguments)], perf_counter()
    kilobytes = subprocess.check_output([sys.executable, "-c", waiter, *job])
    return perf_counter() - start, int(kilobytes) / 1e3


def keep_to_cores(count: int) -> None:
    """Praat starts threads whatever it is told, so the whole process is confined."""
    torch.set_num_threads(count)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def machine(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found[1] if found else platform.processor()
    gpu = f", {torch.cuda.get_device_name(device)}" if device.type == "cuda" else ""
    return f"{processor}, {torch.get_num_threads()} threads{gpu}, torch {torch.__version__}"
