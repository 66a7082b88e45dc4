"""`nlss`, `nlss-decimated` and `nlss-rasta`: cepstra of a non-linearly smoothed spectrum."""

from dataclasses import dataclass

from torch import Tensor

from torch_pitchasr.dsp.mel import FilterBank
from torch_pitchasr.features.smoothing import NonlinearSmoothing, decimation_weights
from torch_pitchasr.frontends.base import Signal
from torch_pitchasr.frontends.spectral import MelFrontend, MelSettings
from torch_pitchasr.pitch.track import PitchTrack


@dataclass(frozen=True, kw_only=True)
class SmoothingSettings(MelSettings):
    upward: float = 0.75
    """What is left of a peak's magnitude 31.25 Hz above it. Sebesta has 0.93."""
    downward: float = 0.75
    decimate: bool = False
    """Sample the smoothed spectrum in place of the mel filter bank."""


class SmoothedFrontend(MelFrontend):
    settings_class = SmoothingSettings
    settings: SmoothingSettings

    def __init__(self, settings: SmoothingSettings) -> None:
        super().__init__(settings)
        decays = settings.upward, settings.downward
        self.smooth = NonlinearSmoothing(self.bank.bin_width, *decays, settings.learnable)

    def _filter_bank(self) -> FilterBank:
        if not self.settings.decimate:
            return super()._filter_bank()
        frequencies = self.spectrogram.frequencies
        return FilterBank(decimation_weights(frequencies), float(frequencies[1]))

    def _estimate(self, signal: Signal, track: PitchTrack | None) -> Tensor:
        return self.bank(self.smooth(self.spectrogram(signal.waveform)))
