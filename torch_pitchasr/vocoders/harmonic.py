"""Harmonics up to a maximum voiced frequency, and noise above it."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.padding import moving_average
from torch_pitchasr.pitch import DEFAULT_TRACKER
from torch_pitchasr.vocoders.analysis import (
    band_periodicity,
    band_power,
    sample_bins,
    synchronous_power,
)
from torch_pitchasr.vocoders.base import F_MIN, Vocoder

_BAND_HZ, _LEAST_VOICED_HZ = 500, 1500
_UNVOICED_F0 = 160.0


class HarmonicParameters(NamedTuple):
    f0: Tensor
    mel_cepstrum: Tensor
    max_voiced_frequency: Tensor
    """``(batch, frames)`` in hertz; 0 where unvoiced."""
    lengths: Tensor


class HarmonicVocoder(Vocoder):
    """The envelope is drawn through the power of each harmonic, and nothing between them."""

    name = "harmonic"
    bands: Tensor

    def __init__(self, sample_rate: int, order: int = 39, tracker: str = DEFAULT_TRACKER) -> None:
        super().__init__(sample_rate, order, tracker)
        centres = torch.arange(_BAND_HZ / 2, sample_rate / 2, _BAND_HZ)
        inside = (self.frequencies[:, None] - centres).abs() <= _BAND_HZ
        self.register_buffer("bands", inside.to(centres.dtype), persistent=False)

    def _analyze(
        self, frames: Tensor, f0: Tensor, period: Tensor, lengths: Tensor
    ) -> HarmonicParameters:
        periodicity = in_groups(partial(band_periodicity, bands=self.bands), frames, period, dim=1)
        periodic = torch.sigmoid(16 * (periodicity - 0.6))
        limit = moving_average(_BAND_HZ * periodic.sum(-1), self._frames(lengths), 5).clamp_min(
            _LEAST_VOICED_HZ
        )
        period = torch.where(f0[..., None] > 0, period, self.sample_rate / _UNVOICED_F0)
        envelope = in_groups(self._envelope, frames, period, dim=1)
        return HarmonicParameters(f0, envelope, limit * (f0 > 0), lengths)

    def _envelope(self, frames: Tensor, period: Tensor) -> Tensor:
        power, spacing = synchronous_power(frames, 3 * period, self.n_fft), self.n_fft / period
        bins = torch.arange(power.shape[-1], device=period.device).to(period)
        count = math.ceil(self.sample_rate / 2 / (0.9 * F_MIN))
        harmonics = (spacing * (1 + bins[:count])).clamp_max(len(bins) - 1)
        levels = band_power(power, harmonics, spacing).log() / 2
        # The cepstrum is smoother than the levels, so what it misses is fitted again.
        coefficients, missed = levels.new_zeros(()), levels
        for _ in range(3):
            coefficients = coefficients + self.cepstrum.fit(sample_bins(missed, bins / spacing - 1))
            missed = levels - sample_bins(coefficients @ self.cepstrum.cosines, harmonics)
        return coefficients

    def _filter(self, parameters: HarmonicParameters) -> tuple[Tensor, Tensor, Tensor]:
        above = self.frequencies - parameters.max_voiced_frequency[..., None]
        return *self.cepstrum.log_response(parameters.mel_cepstrum), (0.5 + above / 1000).clamp(
            0, 1
        )
