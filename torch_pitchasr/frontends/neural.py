"""`fbank-pitch` and `fbank-denoised`: Kaldi's log-mels for neural models."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.kaldi import KaldiMelEnergies, kaldi_log
from torch_pitchasr.dsp.level import FULL_SCALE
from torch_pitchasr.dsp.padding import valid_steps, zero_padding
from torch_pitchasr.features.pitch import pitch_features
from torch_pitchasr.frontends.base import (
    Analysis,
    CausalSettings,
    Frontend,
    PitchSettings,
    Settings,
    Signal,
)
from torch_pitchasr.frontends.denoiser import Denoiser
from torch_pitchasr.pitch import PitchTrack


@dataclass(frozen=True, kw_only=True)
class KaldiSettings(Settings):
    sample_rate: int = 16000
    frame_duration: float = 0.025
    speech_level: float | None = None
    sample_scale: float = FULL_SCALE
    """What samples are multiplied by: 32768 in Kaldi, 1 in lhotse and most torchaudio recipes."""
    n_mels: int = 80
    f_min: float = 20.0
    f_max: float | None = None


@dataclass(frozen=True, kw_only=True)
class KaldiPitchSettings(KaldiSettings, CausalSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class DenoisedSettings(KaldiSettings, PitchSettings):
    strength: float = 1.0
    """The exponent of the gain. 0 gives the plain log-mels."""
    threshold: Tunable = 0.0
    """The logit of the speech's share at which the gain is one half."""
    slope: Tunable = 1.0


class KaldiFrontend(Frontend):
    settings: KaldiSettings

    def __init__(self, settings: KaldiSettings) -> None:
        super().__init__(settings)
        if settings.speech_level is not None:
            raise ValueError(
                "Kaldi's features keep the input's level, so speech_level must be None"
            )
        self.energies = KaldiMelEnergies(
            self.framing, settings.n_mels, settings.f_min, settings.f_max
        )
        self.n_statics = self.n_features = settings.n_mels

    def condition(
        self, waveform: Tensor, lengths: Tensor | None, memory: int | None = None
    ) -> Signal:
        frames = self.framing.frame_lengths(waveform, lengths)
        gain = waveform.new_full((waveform.shape[0], 1), self.settings.sample_scale)
        valid = valid_steps(self.framing.split(waveform), frames)
        return Signal(zero_padding(waveform, lengths) * gain, gain, frames, valid, memory)


class PitchFeatureFrontend(KaldiFrontend):
    settings_class = KaldiPitchSettings
    pitch_shapes_features = True

    def __init__(self, settings: KaldiPitchSettings) -> None:
        super().__init__(settings)
        self.n_features += 3

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        assert track is not None
        log_mel = kaldi_log(self.energies(signal.waveform))
        return Analysis(
            torch.cat([log_mel, pitch_features(track, signal.memory)], -1), signal.lengths, log_mel
        )


class DenoisedFrontend(KaldiFrontend):
    """Its mask is the magnitude gain that it applied to each channel."""

    settings_class = DenoisedSettings
    has_mask = True
    marginalizes = False
    mask_shapes_features = True

    def __init__(self, settings: DenoisedSettings) -> None:
        super().__init__(settings)
        shape = settings.strength, settings.threshold, settings.slope, settings.learnable
        self.denoiser = Denoiser(self.framing, self.energies.bank.frequencies, *shape)

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        energies, gain = self.energies(signal.waveform), None
        if track is not None:
            gain = self.denoiser(signal.waveform / signal.gain, track)
            energies = energies * gain.square()
        log_mel = kaldi_log(energies)
        return Analysis(log_mel, signal.lengths, log_mel, gain)
