"""Magnitude spectra in blocks that stay in the cache."""

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.cpu.fourier import fill_magnitudes
from torch_pitchasr.kernels.cpu.frames_in_lanes import beats_torch
from torch_pitchasr.kernels.cpu.lanes import SQUARE
from torch_pitchasr.kernels.cpu.runtime import array, kernel

_BLOCK_SAMPLES = 1 << 18
_FEW_FRAMES = 32


@kernel
def _magnitudes(out: np.ndarray, pairs: np.ndarray) -> None:
    for row in range(out.shape[0]):
        for k in range(out.shape[1]):
            real, imag = pairs[row, np.uint64(2 * k)], pairs[row, np.uint64(2 * k + 1)]
            out[row, k] = np.sqrt(real * real + imag * imag + np.float32(TINY_POWER))


def windowed_magnitudes(frames: Tensor, window: Tensor, n_fft: int, bins: int) -> Tensor:
    if frames.dim() != 3 or frames.shape[-1] > n_fft:
        flat = frames[..., :n_fft].reshape(1, -1, min(frames.shape[-1], n_fft))
        return windowed_magnitudes(flat, window[:n_fft], n_fft, bins).view(*frames.shape[:-1], -1)
    (batch, count, size), bins = frames.shape, min(bins, n_fft // 2 + 1)
    out = frames.new_empty(batch, count, bins)
    if not out.numel():
        return out
    is_served = n_fft.bit_count() == 1 and n_fft >= SQUARE and window.shape == (size,)
    if is_served and beats_torch(batch * count):
        fill_magnitudes(out, frames, window, n_fft)
        return out
    rows = max(1, _BLOCK_SAMPLES // n_fft)
    if batch * count <= _FEW_FRAMES:
        spectra = array(torch.fft.rfft(frames * window, n_fft)).reshape(batch * count, -1)
        _magnitudes(array(out).reshape(-1, bins), spectra.view(np.float32))
        return out
    items = max(1, rows // count)
    padded = frames.new_zeros(min(items, batch), min(rows, count), n_fft)
    for first in range(0, batch, items):
        for start in range(0, count, rows):
            where = slice(first, first + items), slice(start, start + rows)
            block = padded[: len(frames[where]), : frames[where].shape[1]]
            torch.mul(frames[where], window, out=block[..., :size])
            pairs = torch.view_as_real(torch.fft.rfft(block)).flatten(0, 1).flatten(1)
            _magnitudes(array(out[where]).reshape(-1, bins), array(pairs))
    return out
