"""How well each candidate F0 explains a frame: a comb laid over a compressed spectrum."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.spectrum import fft_size, magnitude_spectrum
from torch_pitchasr.kernels.constants import TINY_POWER

STEPS_PER_OCTAVE = 48
POOL = 3
"""Paths are smoothed on a grid this many times coarser than the salience's."""


def candidate_grid(f_min: float, f_max: float) -> Tensor:
    """Candidates evenly spaced in log frequency, from a step under ``f_min`` to past ``f_max``."""
    coarse = math.ceil(STEPS_PER_OCTAVE / POOL * math.log2(f_max / f_min) - 1e-6) + 1
    return f_min * 2 ** ((torch.arange(coarse * POOL) - POOL // 2) / STEPS_PER_OCTAVE)


def pooled(salience: Tensor) -> Tensor:
    """The best salience of each coarse candidate."""
    return nn.functional.max_pool1d(salience, POOL)


def comb_filters(frequencies: Tensor, candidates: Tensor, decay: float = 0.6) -> Tensor:
    """``(bins, candidates)``: teeth on the harmonics, and negative teeth between them.

    Teeth shrink with frequency, which tells a pitch from its subharmonics. Every comb has unit
    norm and gives zero for a flat spectrum.
    """
    harmonic = frequencies[:, None] / candidates
    envelope = harmonic.clamp_min(1) ** -decay * ((harmonic - 0.25) * 4).clamp(0, 1)
    envelope = envelope * ((1 - frequencies / frequencies[-1]) * 4).clamp_max(1)[:, None]
    teeth = envelope * torch.cos(2 * math.pi * harmonic)
    teeth = teeth - envelope * teeth.sum(0) / envelope.sum(0)
    return teeth / teeth.norm(dim=0)


def refine_peak(salience: Tensor, index: Tensor, reach: int) -> Tensor:
    """The fractional index of the highest salience within ``reach`` candidates of ``index``.

    A parabola through the peak gives the fraction, so the result is differentiable.
    """
    offsets = torch.arange(-reach, reach + 1, device=index.device)
    near = (index[..., None] + offsets).clamp(1, salience.shape[-1] - 2)
    peak = near.gather(-1, salience.gather(-1, near).argmax(-1, keepdim=True))
    left, middle, right = salience.gather(-1, peak + offsets[reach - 1 : reach + 2]).unbind(-1)
    shift = 0.5 * (right - left) / (2 * middle - left - right).clamp_min(1e-4)
    return peak[..., 0] + shift.clamp(-1, 1)


def peak_frequency(
    salience: Tensor, choice: Tensor, grid_from: float, f_min: float, f_max: float
) -> Tensor:
    """The F0 at the salience's peak near each frame's coarse candidate, or 0 where that is -1."""
    index = refine_peak(salience, choice * POOL + POOL // 2, POOL)
    f0 = grid_from * torch.exp2((index - POOL // 2) / STEPS_PER_OCTAVE)
    return torch.where(choice >= 0, f0.clamp(f_min, f_max), 0)


class BandSpectrum(nn.Module):
    """Hann-windowed magnitudes up to ``f_max``, for windows of ``duration`` around each frame."""

    window: Tensor

    def __init__(self, framing: Framing, duration: float, f_max: float) -> None:
        super().__init__()
        self.framing = framing
        self.length = round(duration * framing.sample_rate)
        self.n_fft = fft_size(round(0.064 * framing.sample_rate))
        self.bins = min(int(f_max * self.n_fft / framing.sample_rate), self.n_fft // 2) + 1
        self.register_buffer("window", torch.hann_window(self.length), persistent=False)

    @property
    def frequencies(self) -> Tensor:
        return torch.arange(self.bins) * (self.framing.sample_rate / self.n_fft)

    def forward(self, waveform: Tensor) -> Tensor:
        frames = self.framing.split(waveform, self.length)
        return magnitude_spectrum(frames, self.window, self.n_fft, self.bins)


class BandPower(nn.Module):
    """The summed squares of the ``wanted`` bins of a ``BandSpectrum``. So few need no FFT."""

    basis: Tensor

    def __init__(self, spectrum: BandSpectrum, wanted: Tensor) -> None:
        super().__init__()
        self.framing = spectrum.framing
        impulses = spectrum.window.diag() / math.sqrt(spectrum.length)
        transform = torch.fft.rfft(impulses, spectrum.n_fft)[:, : spectrum.bins]
        basis = torch.view_as_real(transform[:, wanted > 0]).flatten(1)
        self.register_buffer("basis", basis, persistent=False)

    def forward(self, waveform: Tensor) -> Tensor:
        parts = self.framing.split(waveform, len(self.basis)) @ self.basis
        return parts.square().sum(-1) + TINY_POWER * parts.shape[-1] / 2


class HarmonicSalience(nn.Module):
    """The cosine between each candidate's comb and the root of a denoised, flattened spectrum."""

    combs: Tensor

    def __init__(self, frequencies: Tensor, candidates: Tensor) -> None:
        super().__init__()
        self.register_buffer("combs", comb_filters(frequencies, candidates), persistent=False)

    def forward(self, magnitude: Tensor, noise: Tensor, average: Tensor) -> Tensor:
        """``(batch, frames, bins)`` to ``(batch, frames, candidates)``.

        ``noise`` and ``average`` are the recording's quiet and mean spectra.
        """
        tilt = (average + 0.01 * average.amax(-1, keepdim=True) + 1e-10) ** -0.2
        cleaned = torch.maximum(magnitude - noise, 0.25 * magnitude) * tilt
        return cleaned.sqrt() @ self.combs * cleaned.sum(-1, keepdim=True).rsqrt()
