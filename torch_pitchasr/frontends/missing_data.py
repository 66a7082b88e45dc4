"""`md-edges`, `md-vad` and `md-tunnel`: log-mels with a mask from an estimate of the noise."""

from dataclasses import dataclass

from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.level import FULL_SCALE
from torch_pitchasr.dsp.mel import floored_log
from torch_pitchasr.frontends.base import Analysis, CausalSettings, Signal
from torch_pitchasr.frontends.spectral import MelFrontend, MelSettings
from torch_pitchasr.masks.snr import SNRMask
from torch_pitchasr.noise.estimator import NoiseEstimator, NoiseSettings
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class MaskSettings(MelSettings, NoiseSettings):
    threshold: Tunable = -3.0
    """The local SNR in dB at which the mask is one half."""
    slope: Tunable = 0.2
    hard_mask: bool = False


@dataclass(frozen=True, kw_only=True)
class PitchMaskSettings(MaskSettings, CausalSettings):
    pass


class EdgeMaskFrontend(MelFrontend):
    settings_class = MaskSettings
    has_mask = True

    def __init__(self, settings: MaskSettings) -> None:
        super().__init__(settings)
        if self.floor is None:
            raise ValueError("a mask needs log-mel features, without cepstra or mean normalisation")
        if self.memory is not None and settings.deltas > 1:
            raise ValueError("accelerations would take a causal front end past its look-ahead")
        channels = self.bank.frequencies, self.bank.widths
        self.noise = NoiseEstimator(self.framing, *channels, settings, learnable=settings.learnable)
        self.mask = SNRMask(
            settings.threshold, settings.slope, settings.hard_mask, learnable=settings.learnable
        )

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        mel = self.channel_magnitudes(signal.waveform)
        levelled = mel if signal.memory is None else mel * (signal.gain / FULL_SCALE)[..., None]
        analysis = self._describe(floored_log(levelled), signal)
        return self._add_mask(analysis, mel, signal, track) if masked else analysis

    def _add_mask(
        self, analysis: Analysis, mel: Tensor, signal: Signal, track: PitchTrack | None
    ) -> Analysis:
        noise = self.noise.from_edges(mel, signal.audible)
        return analysis._replace(mask=self.mask(mel, noise), log_noise=floored_log(noise))


class VadMaskFrontend(EdgeMaskFrontend):
    settings_class = PitchMaskSettings

    def _tunnels(self, signal: Signal, track: PitchTrack) -> Tensor | None:
        return None

    def _add_mask(
        self, analysis: Analysis, mel: Tensor, signal: Signal, track: PitchTrack | None
    ) -> Analysis:
        assert track is not None
        tunnels = self._tunnels(signal, track)
        estimate = self.noise(
            mel, signal.lengths, signal.audible, track.voiced, tunnels, signal.memory
        )
        return analysis._replace(
            mask=self.mask(mel, estimate.noise),
            log_noise=floored_log(estimate.noise),
            activity=estimate.activity,
        )


class TunnelMaskFrontend(VadMaskFrontend):
    def __init__(self, settings: PitchMaskSettings) -> None:
        super().__init__(settings)
        self.tunnel = TunnelNoise(self.spectrogram)

    def _tunnels(self, signal: Signal, track: PitchTrack) -> Tensor:
        return self.bank(self.tunnel(signal.waveform, track.f0))
