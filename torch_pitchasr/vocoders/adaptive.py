"""A pitch-adaptive envelope, free of the harmonics, with five bands of aperiodicity."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.groups import in_groups, only_where
from torch_pitchasr.dsp.mel import interpolation_weights
from torch_pitchasr.pitch import DEFAULT_TRACKER
from torch_pitchasr.vocoders.analysis import band_periodicity, band_power, synchronous_power
from torch_pitchasr.vocoders.base import Vocoder
from torch_pitchasr.vocoders.synthesis import minimum_phase

BAND_EDGES = (0, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
"""As shares of the Nyquist frequency: 0, 1, 2, 4, 6 and 8 kHz at 16 kHz."""

_UNVOICED_F0 = 300.0
_SHARPENING = 0.15


class AdaptiveParameters(NamedTuple):
    f0: Tensor
    envelope: Tensor
    """Mel-cepstra, or with ``order=None`` the log magnitude of every bin."""
    aperiodicity: Tensor
    """``(batch, frames, 5)``: the noise's share of each band's power."""
    lengths: Tensor


class AdaptiveVocoder(Vocoder):
    """The window spans three periods, which cancels the flutter of the power over time.

    Averaging over a band tied to F0 removes the harmonic ripple, and a lifter then gives the
    harmonics back the contrast that the averaging took.
    """

    name = "adaptive"
    bands: Tensor
    band_interpolation: Tensor

    def __init__(
        self, sample_rate: int, order: int | None = 39, tracker: str = DEFAULT_TRACKER
    ) -> None:
        super().__init__(sample_rate, order or 1, tracker)
        self.full_envelope = order is None
        edges = torch.tensor(BAND_EDGES) * sample_rate / 2
        inside = (self.frequencies[:, None] > edges[:-1].clamp_min(50)) & (
            self.frequencies[:, None] <= edges[1:]
        )
        self.register_buffer("bands", inside.to(edges.dtype), persistent=False)
        weights = interpolation_weights((edges[1:] + edges[:-1]) / 2, self.frequencies)
        self.register_buffer("band_interpolation", weights, persistent=False)

    def _analyze(
        self, frames: Tensor, f0: Tensor, period: Tensor, lengths: Tensor
    ) -> AdaptiveParameters:
        periodic = only_where(f0 > 0, partial(band_periodicity, bands=self.bands), frames, period)
        period = torch.where(f0[..., None] > 0, period, self.sample_rate / _UNVOICED_F0)
        envelope = in_groups(self._envelope, frames, period, dim=1)
        return AdaptiveParameters(f0, envelope, (1 - periodic).clamp(0, 1) ** 2, lengths)

    def _envelope(self, frames: Tensor, period: Tensor) -> Tensor:
        power, spacing = synchronous_power(frames, 3 * period, self.n_fft), self.n_fft / period
        bins = torch.arange(power.shape[-1], device=period.device).to(period)
        # Under the first harmonic there is nothing to measure, so the spectrum is mirrored there.
        smooth = band_power(power, torch.maximum(bins, spacing - bins), 2 * spacing / 3)
        cepstrum = torch.fft.irfft(smooth.log() / 2)[..., : len(bins)]
        lifter = torch.sinc(bins / period) * (
            1 + 2 * _SHARPENING * (1 - torch.cos(2 * math.pi * bins / period))
        )
        envelope = torch.fft.hfft(cepstrum * lifter)[..., : len(bins)]
        return envelope if self.full_envelope else self.cepstrum.fit(envelope)

    def _filter(self, parameters: AdaptiveParameters) -> tuple[Tensor, Tensor, Tensor]:
        envelope, share = (
            parameters.envelope,
            (parameters.aperiodicity @ self.band_interpolation).clamp(0, 1),
        )
        if self.full_envelope:
            return envelope, minimum_phase(envelope), share
        return *self.cepstrum.log_response(envelope), share
