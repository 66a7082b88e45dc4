"""`md-harmonic`: a cochleagram, masked by harmonicity where it is voiced and by SNR elsewhere."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.mel import floored_log
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.features.cochleagram import LOG_COCHLEAGRAM_FLOOR, Cochleagram
from torch_pitchasr.frontends.base import Analysis, Frontend, PitchSettings, Signal
from torch_pitchasr.masks.harmonicity import HarmonicityMask
from torch_pitchasr.masks.snr import SNRMask
from torch_pitchasr.noise.estimator import NoiseEstimator, NoiseSettings
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class HarmonicSettings(PitchSettings, NoiseSettings):
    n_channels: int = 23
    threshold: Tunable = -3.0
    """The local SNR in dB at which the mask of a frame without pitch is one half (thesis: -6)."""
    slope: Tunable = 0.2
    """The thesis has 0.8."""
    harmonicity_threshold: Tunable = 0.55
    """The thesis has 0.8, with a slope of 200, which masks much of clean speech."""
    harmonicity_slope: Tunable = 10.0


class HarmonicFrontend(Frontend):
    settings_class = HarmonicSettings
    has_mask = True
    floor = LOG_COCHLEAGRAM_FLOOR

    def __init__(self, settings: HarmonicSettings) -> None:
        super().__init__(settings)
        self.n_statics, self.n_features = settings.n_channels, 2 * settings.n_channels
        self.cochleagram = Cochleagram(self.framing, settings.n_channels)
        self.deltas = Deltas()
        centres, floor = self.cochleagram.bank.frequencies, math.exp(LOG_COCHLEAGRAM_FLOOR)
        learnable = settings.learnable
        self.noise = NoiseEstimator(
            self.framing, centres, torch.ones_like(centres), settings, floor, learnable
        )
        self.mask = SNRMask(settings.threshold, settings.slope, floor=floor, learnable=learnable)
        self.harmonicity = HarmonicityMask(
            self.framing, settings.harmonicity_threshold, settings.harmonicity_slope, learnable
        )

    def channel_magnitudes(self, conditioned: Tensor) -> Tensor:
        return self.cochleagram(conditioned)[0]

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        rates, outputs = self.cochleagram(signal.waveform)
        log_rates = floored_log(rates, LOG_COCHLEAGRAM_FLOOR)
        analysis = Analysis(self.deltas(log_rates, signal.lengths), signal.lengths, log_rates)
        if track is None:
            return analysis
        estimate = self.noise(rates, signal.lengths, signal.audible, track.voiced)
        # The correlogram reaches past the last frame, where the filters still ring.
        last = (signal.lengths - 1) * self.framing.hop_length + self.framing.frame_length
        harmonic = self.harmonicity(
            zero_padding(outputs.transpose(1, 2), last).transpose(1, 2), track.f0
        )
        return analysis._replace(
            mask=torch.lerp(self.mask(rates, estimate.noise), harmonic, track.voiced[..., None]),
            log_noise=floored_log(estimate.noise, LOG_COCHLEAGRAM_FLOOR),
            activity=estimate.activity,
        )
