"""Each filter over its own band alone. Nine tenths of a mel bank's weights are zeros."""

import numba
import numpy as np
from numpy import ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count


@numba.njit(forceinline=True, fastmath={"reassoc", "contract"})
def _dot(a: ndarray, b: ndarray, first: int, stop: int) -> np.float32:
    total = np.float32(0)
    for k in range(uint64(first), uint64(stop)):
        total += a[k] * b[k]
    return total


@kernel
def supports(filters: ndarray) -> ndarray:
    """For each row, its first weight that is not zero and the one past its last."""
    bands = np.zeros((len(filters), 2), np.int64)
    for channel in range(len(filters)):
        inside = np.flatnonzero(filters[channel])
        if len(inside):
            bands[channel, 0], bands[channel, 1] = inside[0], inside[-1] + 1
    return bands


@kernel
def _band_sums(worker: int, workers: int, out: ndarray, rows: ndarray, filters: ndarray) -> None:
    bands = supports(filters)
    for row in range(len(rows) * worker // workers, len(rows) * (worker + 1) // workers):
        for channel in range(len(filters)):
            first, stop = bands[channel, 0], bands[channel, 1]
            out[row, channel] = _dot(rows[row], filters[channel], first, stop)


def band_sums(bins: Tensor, filters: Tensor) -> Tensor:
    if bins.shape[-1] != len(filters):
        raise RuntimeError(f"the filters are for {len(filters)} bins, not {bins.shape[-1]}")
    out = bins.new_empty(*bins.shape[:-1], filters.shape[1])
    rows = (array(tensor).reshape(-1, tensor.shape[-1]) for tensor in (out, bins))
    run(_band_sums, worker_count(bins.numel() >> 20), *rows, array(filters.T))
    return out
