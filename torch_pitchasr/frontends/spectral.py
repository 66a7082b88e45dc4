"""`fbank` and `mfcc`, and the frame of every front end that only changes the spectrum."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, FilterBank, MelFilterBank, floored_log
from torch_pitchasr.dsp.spectrum import Spectrogram
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.frontends.base import Analysis, FeatureStream, Frontend, Settings, Signal
from torch_pitchasr.pitch.track import PitchTrack

CEPSTRAL: dict[str, Any] = {"n_cepstra": 13, "mean_normalization": True, "deltas": 2}
"""The settings that turn log-mels with deltas into the usual 39 cepstral features."""


@dataclass(frozen=True, kw_only=True)
class MelSettings(Settings):
    n_mels: int = 23
    f_min: float = 64.0
    f_max: float | None = None
    """The top of the filter bank. None is half the sample rate."""
    n_cepstra: int | None = None
    """None keeps the log spectrum."""
    mean_normalization: bool = False
    rasta_pole: float | None = None
    """None leaves RASTA filtering out."""
    deltas: int = 1
    """0 for static features alone, 1 to add deltas, 2 to add accelerations too."""


class MelFrontend(Frontend):
    settings_class = MelSettings
    settings: MelSettings

    def __init__(self, settings: MelSettings) -> None:
        super().__init__(settings)
        self.spectrogram = Spectrogram(self.framing)
        self.bank = self._filter_bank()
        channels = len(self.bank.widths)
        self.cepstra = Cepstra(channels, settings.n_cepstra) if settings.n_cepstra else None
        self.rasta = None if settings.rasta_pole is None else Rasta(settings.rasta_pole)
        self.normalize = MeanNormalization() if settings.mean_normalization else None
        self.deltas = Deltas(settings.deltas)
        self.n_statics = settings.n_cepstra or channels
        self.n_features = self.n_statics * (1 + settings.deltas)
        self.keeps_level = self.rasta is None and self.normalize is None
        if self.cepstra is None and self.keeps_level:
            self.floor = LOG_MEL_FLOOR

    @property
    def streams(self) -> tuple[FeatureStream, ...]:
        plain = type(self)._estimate is MelFrontend._estimate and not self.pitch_shapes_features
        steps = {"cepstra": self.cepstra, "rasta": self.rasta, "mean": self.normalize}
        kind = " ".join(
            ["mel" if plain else self.name, *(name for name, step in steps.items() if step)]
        )
        return (FeatureStream(self.n_statics * (1 + self.settings.deltas), kind),)

    def _filter_bank(self) -> FilterBank:
        band = self.settings.n_mels, self.settings.f_min, self.settings.f_max
        return MelFilterBank(self.sample_rate, self.spectrogram.n_fft, *band)

    def channel_magnitudes(self, conditioned: Tensor) -> Tensor:
        return self.bank(self.spectrogram(conditioned))

    def _estimate(self, signal: Signal, track: PitchTrack | None) -> Tensor:
        """The channel magnitudes that the features are made from."""
        return self.channel_magnitudes(signal.waveform)

    def _describe(self, log_spectrum: Tensor, signal: Signal) -> Analysis:
        static = log_spectrum if self.cepstra is None else self.cepstra(log_spectrum)
        if self.rasta is not None:
            static = self.rasta(static, signal.lengths)
        if self.normalize is not None:
            static = self.normalize(static, counted=signal.audible)
        return Analysis(self.deltas(static, signal.lengths), signal.lengths, log_spectrum)

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        return self._describe(floored_log(self._estimate(signal, track)), signal)
