"""Window, FFT and modulus in one operation."""

import torch
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import forward_kernel


def power_of(spectrum: Tensor) -> Tensor:
    """``abs(spectrum) ** 2``, several times faster than through ``abs``."""
    return _power(torch.view_as_real(spectrum))


def _power(pairs: Tensor) -> Tensor:
    real, imaginary = pairs.unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


@forward_kernel("cpu")
def windowed_magnitudes(frames: Tensor, window: Tensor, n_fft: int, bins: int) -> Tensor:
    """The lowest ``bins`` of ``abs(FFT(frames * window))``."""
    pairs = torch.view_as_real(torch.fft.rfft(frames * window, n_fft))
    return (_power(pairs[..., :bins, :]) + TINY_POWER).sqrt()
