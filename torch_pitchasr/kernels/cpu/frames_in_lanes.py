"""Frames across the lanes of a vector, where each step of a formula serves 64 of them."""

import numpy as np
import torch
from numpy import float32, ndarray

from torch_pitchasr.kernels.cpu.lanes import SQUARE, transpose_square
from torch_pitchasr.kernels.cpu.runtime import inline, kernel

_FEWEST_FRAMES = 80
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def beats_torch(frames: int) -> bool:
    """Narrower registers would spill, and torch's threads start faster than ours."""
    return _HAS_AVX512 and frames >= _FEWEST_FRAMES and torch.get_num_threads() == 1


@inline
def whole_squares(size: int) -> int:
    return -(-size // SQUARE) * SQUARE


@kernel
def aligned_zeros(rows: int, columns: int) -> ndarray:
    """No register's load crosses a line of the cache."""
    room = np.zeros(rows * columns + SQUARE, float32)
    first = -np.int64(room.ctypes.data // 4) % SQUARE
    return room[first : first + rows * columns].reshape(rows, columns)


@kernel
def transpose(target: ndarray, source: ndarray) -> None:
    """Both sides are whole squares, and the source may have rows to spare."""
    columns, rows = target.shape
    for row in range(0, rows, SQUARE):
        for column in range(0, columns, SQUARE):
            first, start = column * rows + row, row * columns + column
            transpose_square(target, first, rows, source, start, columns)
