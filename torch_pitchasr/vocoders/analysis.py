"""Pitch-synchronous measurements of frames that are centred on their moment."""

import math

import torch
from torch import Tensor

from torch_pitchasr.kernels.magnitudes import power_of
from torch_pitchasr.kernels.precision import in_float64

POWER_FLOOR = 1e-14


def period_window(size: int, span: Tensor, shift: Tensor | float = 0.0) -> Tensor:
    """Hann windows ``(..., size)`` of ``span`` samples, centred ``shift`` after the middle."""
    time = torch.arange(size, device=span.device, dtype=span.dtype) - (size - 1) / 2
    return torch.cos(((time - shift) * (math.pi / span)).clamp(-math.pi / 2, math.pi / 2)).square()


def synchronous_power(frames: Tensor, span: Tensor, n_fft: int) -> Tensor:
    """The power density under a window of ``span`` samples, ``(..., 1)``, without the mean."""
    window = period_window(frames.shape[-1], span)
    windowed = frames * window
    windowed = windowed - window * (windowed.sum(-1, keepdim=True) / window.sum(-1, keepdim=True))
    return power_of(torch.fft.rfft(windowed, n_fft)) / (3 * span / 8)


def sample_bins(spectrum: Tensor, positions: Tensor) -> Tensor:
    """Linear interpolation along the last dimension, flat beyond its ends."""
    positions = positions.clamp(0, spectrum.shape[-1] - 1)
    below = positions.detach().long().clamp(0, spectrum.shape[-1] - 2)
    return torch.lerp(spectrum.gather(-1, below), spectrum.gather(-1, below + 1), positions - below)


def band_power(power: Tensor, centres: Tensor, width: Tensor) -> Tensor:
    """The mean of ``power`` over ``width`` bins around each of the fractional ``centres``."""
    bins = power.shape[-1]
    # A valley is a small difference between two large running sums.
    sums = torch.nn.functional.pad(in_float64(power).cumsum(-1), (1, 0))
    low, high = (in_float64((centres + 0.5 + side * width / 2).clamp(0, bins)) for side in (-1, 1))
    mean = (sample_bins(sums, high) - sample_bins(sums, low)) / (high - low).clamp_min(1e-3)
    return mean.to(power).clamp_min(0) + POWER_FLOOR


def period_comparison(
    frames: Tensor, period: Tensor, n_fft: int, bins: int | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The cross spectrum of two stretches one ``period`` apart, aligned, and their mean power.

    For a periodic signal the real part equals the power and the imaginary part is 0. With
    ``bins``, only so many of the lowest are computed.
    """
    early, late = (
        torch.fft.rfft(
            frames * period_window(frames.shape[-1], 2.5 * period, side * period / 2), n_fft
        )[..., :bins]
        for side in (-1, 1)
    )
    real, imag = torch.view_as_real(late * early.conj_physical()).unbind(-1)
    omega = torch.linspace(0, math.pi, n_fft // 2 + 1, dtype=period.dtype, device=period.device)
    turn = period * omega[:bins]
    cos, sin = turn.cos(), turn.sin()
    return real * cos - imag * sin, real * sin + imag * cos, (power_of(early) + power_of(late)) / 2


def band_periodicity(frames: Tensor, period: Tensor, bands: Tensor) -> Tensor:
    """How well each band repeats after ``period``, from 0 to 1. ``bands`` is ``(bins, bands)``."""
    real, imag, power = (
        part @ bands for part in period_comparison(frames, period, 2 * len(bands) - 2)
    )
    return (real.square() + imag.square() + 1e-30).sqrt() / (power + POWER_FLOOR)


def refine_period(frames: Tensor, period: Tensor, n_fft: int, bins: int) -> Tensor:
    """The period corrected by the phase that the lowest ``bins`` gain over it, by at most 6 %."""
    _, imag, power = period_comparison(frames, period, n_fft, bins)
    omega = torch.arange(bins, dtype=period.dtype, device=period.device) * (2 * math.pi / n_fft)
    weight = omega * (power + POWER_FLOOR) ** -0.5
    error = (imag * weight).sum(-1, keepdim=True) / (
        (power * weight * omega).sum(-1, keepdim=True) + 1e-12
    )
    return period * (1 - (error / period).clamp(-0.06, 0.06))
