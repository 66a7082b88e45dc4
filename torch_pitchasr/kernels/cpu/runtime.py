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

Arrays = tuple[np.ndarray, ...]
inline: Callable[[Any], Callable[..., Any]] = numba.njit(forceinline=True, error_model="numpy")


class _OptionalCache(FunctionCache):
    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compiled on first use. Numba's ``cache=True`` would fail where the disk is full or locked."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError):  # No folder for the cache can be written.
        compiled._cache = _OptionalCache(function)
    return compiled


def reordered(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may run in any order, which lets them be vectorised."""
    return kernel(function, fastmath={"reassoc", "contract"})


def array(tensor: Tensor) -> np.ndarray:
    """A contiguous view, so that each kernel is compiled for one memory layout."""
    return (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()


def on_arrays(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a part of a step, which takes its state last and gives its results and the next state."""

    def on_tensors(*operands: Any) -> tuple[list[Tensor], ...]:
        arrays = [array(each) if isinstance(each, Tensor) else each for each in operands[:-1]]
        found = function(*arrays, tuple(map(array, operands[-1])))
        return tuple(list(map(torch.from_numpy, parts)) for parts in found)

    return on_tensors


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
