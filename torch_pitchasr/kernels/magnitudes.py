"""Window, FFT and modulus in one operation."""

from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import has_cpu_forward, launch, operator


def power_of(spectrum: Tensor) -> Tensor:
    """``abs(spectrum) ** 2``, several times faster than through ``abs``."""
    real, imaginary = torch.view_as_real(spectrum).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def windowed_magnitudes(frames: Tensor, window: Tensor, n_fft: int, bins: int) -> Tensor:
    """The lowest ``bins`` of ``abs(FFT(frames * window))``."""
    fused = has_cpu_forward(frames, window) and frames.dim() == 3 and frames.shape[-1] <= n_fft
    return (_windowed_magnitudes if fused else definition)(frames, window, n_fft, bins)


def definition(frames: Tensor, window: Tensor, n_fft: int, bins: int) -> Tensor:
    return (power_of(torch.fft.rfft(frames * window, n_fft)[..., :bins]) + TINY_POWER).sqrt()


@operator
def _windowed_magnitudes(frames: Tensor, window: Tensor, n_fft: int, bins: int) -> Tensor:
    return launch("magnitudes.windowed_magnitudes", frames, frames, window, n_fft, bins)


@torch.library.register_fake(_windowed_magnitudes)
def _(frames: Tensor, _window: Any, _n_fft: int, bins: int) -> Tensor:
    return frames.new_empty(*frames.shape[:-1], bins)
