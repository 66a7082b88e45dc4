"""How the GPU kernels are compiled."""

import atexit
import inspect
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import triton

_ROOM_FOR_KERNELS = 50e6
"""Bytes."""


def _use_a_cache_that_can_be_written() -> None:
    """Triton compiles nothing without one, so a temporary folder stands in for a locked home."""
    folder = Path(triton.knobs.cache.dir)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            if shutil.disk_usage(folder).free > _ROOM_FOR_KERNELS:
                return
    except OSError:
        pass
    triton.knobs.cache.dir = tempfile.mkdtemp(prefix="pitchasr-triton-")
    atexit.register(shutil.rmtree, triton.knobs.cache.dir, ignore_errors=True)


_use_a_cache_that_can_be_written()


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit``, compiled once for all shapes.

    Triton would compile again for each size that is 1 or a multiple of 16, and for each alignment.
    """
    parameters = inspect.signature(function).parameters
    return triton.jit(do_not_specialize=[name for name in parameters if name.islower()])(function)
