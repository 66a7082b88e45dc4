"""`md-learned`, `md-hybrid` and the imputed front ends: all draw on the mask network."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, floored_log
from torch_pitchasr.frontends.base import Analysis, FeatureStream, PitchSettings, Settings, Signal
from torch_pitchasr.frontends.spectral import CEPSTRAL, MelFrontend, MelSettings
from torch_pitchasr.masks.imputation import Imputation
from torch_pitchasr.masks.learned import (
    CHANNELS,
    LearnedMask,
    Refinement,
    channel_harmonicity,
    mask_cues,
)
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.noise.estimator import NoiseEstimate, NoiseEstimator
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class LearnedSettings(MelSettings, PitchSettings):
    f_max: float | None = 4000.0
    """The network knows the 23 channels up to 4 kHz, at any sample rate."""
    threshold: Tunable = 0.0
    """The network's logit at which the mask is one half."""
    slope: Tunable = 1.0


class LearnedMaskFrontend(MelFrontend):
    settings_class = LearnedSettings
    has_mask = True
    threshold: Tensor
    slope: Tensor

    def __init__(self, settings: LearnedSettings) -> None:
        super().__init__(settings)
        if (settings.n_mels, settings.f_min, settings.f_max or self.sample_rate / 2) != (
            CHANNELS,
            64,
            4000,
        ):
            raise ValueError(f"the learned mask takes {CHANNELS} channels from 64 to 4000 Hz")
        if self.floor is None and not self.mask_shapes_features:
            raise ValueError("a mask needs log-mel features, without cepstra or mean normalisation")
        self.noise = NoiseEstimator(self.framing, self.bank.frequencies, self.bank.widths)
        self.tunnel = TunnelNoise(self.spectrogram)
        self.refine = LearnedMask()
        register_tunable(self, "threshold", settings.threshold, settings.learnable)
        register_tunable(self, "slope", settings.slope, settings.learnable)

    def cues(
        self, magnitude: Tensor, signal: Signal, track: PitchTrack
    ) -> tuple[Tensor, NoiseEstimate]:
        """The network's input for the signal's spectrogram, and the VAD's estimate of the noise."""
        mel = self.bank(magnitude)
        estimate = self.noise(mel, signal.lengths, signal.audible, track.voiced)
        tunnels = self.bank(self.tunnel(signal.waveform, track.f0))
        noises = self.noise.from_edges(mel, signal.audible), estimate.extrapolated, tunnels
        harmonicity = channel_harmonicity(magnitude, track.f0, self.bank)
        return mask_cues(mel, noises, harmonicity, track, signal.audible), estimate

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        magnitude = self.spectrogram(signal.waveform)
        log_mel = floored_log(self.bank(magnitude))
        if track is None:
            return self.finish(log_mel, None, signal)
        cues, estimate = self.cues(magnitude, signal, track)
        analysis = self.finish(log_mel, self.refine(cues, signal.lengths), signal)
        return analysis._replace(log_noise=floored_log(estimate.noise), activity=estimate.activity)

    def finish(self, log_mel: Tensor, refinement: Refinement | None, signal: Signal) -> Analysis:
        """Features and mask from the network's output. Without one, the speech is clean."""
        return self._describe(log_mel, signal)._replace(mask=self._mask(refinement))

    def _mask(self, refinement: Refinement | None) -> Tensor | None:
        return refinement and soft_mask(refinement.reliability, self.threshold, self.slope)


class ImputedFrontend(LearnedMaskFrontend):
    """The unreliable points are filled in, so any back end can take the features as they are."""

    mask_shapes_features = True
    marginalizes = False

    def __init__(self, settings: LearnedSettings) -> None:
        super().__init__(settings)
        if settings.speech_level != Settings.speech_level:
            raise ValueError(f"the speech prior needs speech_level={Settings.speech_level}")
        self.impute = Imputation()

    def finish(self, log_mel: Tensor, refinement: Refinement | None, signal: Signal) -> Analysis:
        mask = self._mask(refinement)
        clean = log_mel if mask is None else self.impute(log_mel, mask, signal.lengths)
        return self._describe(clean, signal)._replace(mask=mask)


@dataclass(frozen=True, kw_only=True)
class HybridSettings(LearnedSettings):
    gain_threshold: Tunable = 0.0
    """The logit of the speech's share at which the cepstra's input is halved."""
    gain_slope: Tunable = 1.0


class HybridFrontend(LearnedMaskFrontend):
    """Two streams: `md-learned`, and `mfcc` of the log-mels with the network's gain applied.

    The mask tells the decoder what is uncertain; the cepstra are indifferent to the microphone.
    """

    settings_class = HybridSettings
    mask_shapes_features = True
    gain_threshold: Tensor
    gain_slope: Tensor

    def __init__(self, settings: HybridSettings) -> None:
        super().__init__(settings)
        self.cepstral = MelFrontend(
            MelSettings(sample_rate=self.sample_rate, f_max=4000.0, **CEPSTRAL)
        )
        self.n_features += self.cepstral.n_features
        register_tunable(self, "gain_threshold", settings.gain_threshold, settings.learnable)
        register_tunable(self, "gain_slope", settings.gain_slope, settings.learnable)

    @property
    def streams(self) -> tuple[FeatureStream, ...]:
        return *super().streams, *self.cepstral.streams

    def finish(self, log_mel: Tensor, refinement: Refinement | None, signal: Signal) -> Analysis:
        analysis = super().finish(log_mel, refinement, signal)
        if refinement is not None:
            gain = soft_mask(refinement.speech_share, self.gain_threshold, self.gain_slope)
            log_mel = (log_mel + (0.01 + 0.99 * gain).log()).clamp_min(LOG_MEL_FLOOR)
        cepstra = self.cepstral._describe(log_mel, signal).features
        return analysis._replace(features=torch.cat([analysis.features, cepstra], -1))
