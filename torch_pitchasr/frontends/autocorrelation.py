"""`amfcc`, `hase`, `ddr`, `averaging` and `sifting`: cepstra from autocorrelation estimates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import masked_quantile, weighted_mean
from torch_pitchasr.dsp.spectrum import autocorrelation
from torch_pitchasr.features.autocorrelation import (
    DDRWindow,
    ddr_window,
    noise_sifting_width,
    one_sided_spectrum,
    sifted_autocorrelation,
    two_sided_spectrum,
)
from torch_pitchasr.frontends.base import PitchSettings, Signal
from torch_pitchasr.frontends.spectral import MelFrontend, MelSettings
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack


@dataclass(frozen=True, kw_only=True)
class WindowSettings(MelSettings):
    center_ms: float = 55 / 8
    width_ms: float = 200 / 8


@dataclass(frozen=True, kw_only=True)
class PitchWindowSettings(WindowSettings, PitchSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class SiftingSettings(MelSettings, PitchSettings):
    sift_ms: float = 1.0
    """The half-width of the band of products left out, or its limit if it is adaptive."""
    adaptive: bool = False
    """Choose the width for each utterance, from the correlation of its noise."""


class WindowedFrontend(MelFrontend):
    """The one-sided autocorrelation under an asymmetric window."""

    settings_class = WindowSettings

    def __init__(self, settings: WindowSettings) -> None:
        super().__init__(settings)
        shape = settings.center_ms, settings.width_ms, settings.learnable
        self.window = DDRWindow(self.framing.frame_length, self.sample_rate, *shape)

    def _window(self, track: PitchTrack | None) -> Tensor:
        return self.window()

    def _estimate(self, signal: Signal, track: PitchTrack | None) -> Tensor:
        correlation = autocorrelation(self.framing.split(signal.waveform))
        return self.bank(
            one_sided_spectrum(correlation, self._window(track), self.spectrogram.n_fft)
        )


class PitchWindowedFrontend(WindowedFrontend):
    """The window is centred on the utterance's mean period, or on its own centre without one."""

    settings_class = PitchWindowSettings
    pitch_shapes_features = True

    def _window(self, track: PitchTrack | None) -> Tensor:
        assert track is not None
        period = weighted_mean(1000 / track.f0.clamp_min(1), track.f0 > 0)
        return self.window(torch.where(period > 0, period, self.window.center_ms)[..., None])


class TwoSidedFrontend(MelFrontend):
    """The whole autocorrelation under a symmetric DDR window."""

    window: Tensor

    def __init__(self, settings: MelSettings) -> None:
        super().__init__(settings)
        lags = self.framing.frame_length
        self.register_buffer("window", ddr_window(lags, 0, 2 * lags), persistent=False)

    def _correlation(self, frames: Tensor, signal: Signal, track: PitchTrack | None) -> Tensor:
        return autocorrelation(frames)

    def _estimate(self, signal: Signal, track: PitchTrack | None) -> Tensor:
        correlation = self._correlation(self.framing.split(signal.waveform), signal, track)
        return self.bank(two_sided_spectrum(correlation, self.window, self.spectrogram.n_fft))


class SiftingFrontend(TwoSidedFrontend):
    settings_class = SiftingSettings
    settings: SiftingSettings
    pitch_shapes_features = True

    def _correlation(self, frames: Tensor, signal: Signal, track: PitchTrack | None) -> Tensor:
        assert track is not None
        f0 = torch.where(track.f0 > 0, track.f0, TYPICAL_F0)
        period = (self.sample_rate / f0).round().long()
        widest = round(self.settings.sift_ms * self.sample_rate / 1000)
        if not self.settings.adaptive:
            return sifted_autocorrelation(frames, period, widest)
        plain = autocorrelation(frames.detach())
        quiet = signal.audible & (
            plain[..., 0] <= masked_quantile(plain[..., 0], signal.audible, 0.3)
        )
        sift = noise_sifting_width(weighted_mean(plain[..., : 2 * widest], quiet), widest)
        return sifted_autocorrelation(frames, period, sift, widest)
