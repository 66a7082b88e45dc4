"""How the CPU kernels are compiled and spread over threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from torch import Tensor

inline: Callable[[Any], Callable[..., Any]] = numba.njit(forceinline=True, error_model="numpy")


class _OptionalCache(FunctionCache):
    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiled on first use. Numba's ``cache=True`` would fail where the disk is full or locked."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # No folder for the cache can be written.
        compiled._cache = _OptionalCache(function)
    return compiled


def array(tensor: Tensor) -> np.ndarray:
    """A contiguous view, so that each kernel is compiled for one memory layout."""
    return tensor.detach().contiguous().numpy()


def worker_count(jobs: int) -> int:
    """As many workers as torch has threads, which is one inside a DataLoader worker."""
    return max(1, min(jobs, torch.get_num_threads()))


def run(function: Callable[..., None], workers: int, *arguments: Any) -> None:
    """Call ``function(worker, workers, *arguments)`` on each of ``workers`` threads.

    Numba's own thread pool is avoided because it does not survive a fork.
    """
    if workers == 1:
        function(0, 1, *arguments)
        return
    with ThreadPoolExecutor(workers - 1) as pool:
        others = [pool.submit(function, w, workers, *arguments) for w in range(1, workers)]
        function(0, workers, *arguments)
        for other in others:
            other.result()
