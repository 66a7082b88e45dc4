"""Spectra from estimates of the autocorrelation, in the channels of a ``MelSpectrum``."""

from typing import ClassVar

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import masked_quantile, valid_steps, weighted_mean
from torch_pitchasr.dsp.spectrum import autocorrelation
from torch_pitchasr.features.autocorrelation import (
    DDRWindow,
    ddr_window,
    noise_sifting_width,
    one_sided_spectrum,
    sifted_autocorrelation,
    two_sided_spectrum,
)
from torch_pitchasr.features.spectra import BankedSpectrum, MelSpectrum, Spectra
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack


class WindowedSpectrum(BankedSpectrum):
    """``sqrt(abs(FFT(window * r)))`` of the lags from 0 up, under an asymmetric DDR window.

    Given a ``track``, the window is centred on the recording's mean period, if it has one.

    >>> WindowedSpectrum(pa.nn.MelSpectrum(pa.nn.Framing(8000)))(torch.randn(2, 8000))[0].shape
    torch.Size([2, 97, 23])
    """

    homes: ClassVar = {"center_ms": "window.center_ms", "width_ms": "window.width_ms"}
    look_ahead, can_do_without = None, ("track",)

    def __init__(
        self,
        mel: MelSpectrum,
        center_ms: float = 55 / 8,
        width_ms: float = 200 / 8,
        learnable: bool = False,
    ) -> None:
        super().__init__(mel.spectrogram, mel.bank)
        lags, rate = self.framing.frame_length, self.framing.sample_rate
        self.window = DDRWindow(lags, rate, center_ms, width_ms, learnable)

    def forward(self, waveform: Tensor, track: PitchTrack | None = None) -> Spectra:
        center = None
        if track is not None:
            period = weighted_mean(1000 / track.f0.clamp_min(1), track.f0 > 0)
            center = torch.where(period > 0, period, self.window.center_ms)[..., None]
        lags = autocorrelation(self.framing.split(waveform))
        return self.summed(one_sided_spectrum(lags, self.window(center), self.spectrogram.n_fft))


class SiftedSpectrum(BankedSpectrum):
    """``sqrt(abs(FFT(window * r)))`` of all lags, under a symmetric DDR window.

    Given a ``track``, ``r`` is averaged over its periods, without the products within ``sift_ms``
    of the diagonal. With ``adaptive`` that is the limit of a width that suits the quiet frames.

    >>> sifted = SiftedSpectrum(pa.nn.MelSpectrum(pa.nn.Framing(8000)))
    >>> waveform = torch.randn(2, 8000)
    >>> sifted(waveform, pa.pitch_tracker("comb")(waveform)).spectrum.shape
    torch.Size([2, 97, 23])
    """

    can_do_without = ("track", "audible")
    window: Tensor

    def __init__(self, mel: MelSpectrum, sift_ms: float = 1.0, adaptive: bool = False) -> None:
        super().__init__(mel.spectrogram, mel.bank)
        lags = self.framing.frame_length
        self.widest = round(sift_ms * self.framing.sample_rate / 1000)
        self.adaptive, self.look_ahead = adaptive, None if adaptive else 0
        self.register_buffer("window", ddr_window(lags, 0, 2 * lags), persistent=False)

    def forward(
        self, waveform: Tensor, track: PitchTrack | None = None, audible: Tensor | None = None
    ) -> Spectra:
        frames = self.framing.split(waveform)
        if track is None:
            lags = autocorrelation(frames)
        else:
            f0 = torch.where(track.f0 > 0, track.f0, TYPICAL_F0)
            period = (self.framing.sample_rate / f0).round().long()
            sift = self._width(frames, track, audible) if self.adaptive else self.widest
            lags = sifted_autocorrelation(frames, period, sift, self.widest)
        return self.summed(two_sided_spectrum(lags, self.window, self.spectrogram.n_fft))

    def _width(self, frames: Tensor, track: PitchTrack, audible: Tensor | None) -> Tensor:
        audible = valid_steps(frames, track.lengths) if audible is None else audible
        lags = autocorrelation(frames.detach())
        quiet = audible & (lags[..., 0] <= masked_quantile(lags[..., 0], audible, 0.3))
        return noise_sifting_width(weighted_mean(lags[..., : 2 * self.widest], quiet), self.widest)
