"""`subtraction`: cepstra after the pitch-based noise estimate is taken from the spectrum."""

from dataclasses import dataclass

from torch import Tensor

from torch_pitchasr.dsp.mel import floored_log, interpolation_weights
from torch_pitchasr.frontends.base import Analysis, PitchSettings, Signal
from torch_pitchasr.frontends.spectral import MelFrontend, MelSettings
from torch_pitchasr.noise.estimator import NoiseEstimator, NoiseSettings
from torch_pitchasr.noise.subtraction import SpectralSubtraction
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class SubtractionSettings(MelSettings, NoiseSettings, PitchSettings):
    attenuation: float = 10.0
    """The most that a bin is lowered by, in decibels."""


class SubtractionFrontend(MelFrontend):
    settings_class = SubtractionSettings
    pitch_shapes_features = True
    to_bins: Tensor

    def __init__(self, settings: SubtractionSettings) -> None:
        super().__init__(settings)
        channels = self.bank.frequencies, self.bank.widths
        self.noise = NoiseEstimator(self.framing, *channels, settings, learnable=settings.learnable)
        self.tunnel = TunnelNoise(self.spectrogram)
        to_bins = interpolation_weights(self.bank.frequencies, self.spectrogram.frequencies)
        self.register_buffer("to_bins", to_bins / self.bank.widths[:, None], persistent=False)
        self.subtract = SpectralSubtraction(settings.attenuation, settings.learnable)

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        assert track is not None
        spectrum, tunnels = (
            self.spectrogram(signal.waveform),
            self.tunnel(signal.waveform, track.f0),
        )
        estimate = self.noise(
            self.bank(spectrum), signal.lengths, signal.audible, track.voiced, self.bank(tunnels)
        )
        noise = estimate.noise @ self.to_bins
        cleaned = self.bank(self.subtract(spectrum, noise, signal.lengths))
        analysis = self._describe(floored_log(cleaned), signal)
        return analysis._replace(log_noise=floored_log(estimate.noise), activity=estimate.activity)
