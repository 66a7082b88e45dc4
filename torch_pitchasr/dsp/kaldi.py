"""Kaldi's log-mel filter-bank features, with its defaults and no dither."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.mel import FilterBank
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.magnitudes import power_of


def kaldi_mel_weights(
    sample_rate: int, n_fft: int, n_mels: int, f_min: float, f_max: float
) -> Tensor:
    """``(bins, n_mels)``. Kaldi's triangles are straight on the mel axis, and not in hertz."""

    def mel(hertz: Tensor) -> Tensor:
        return torch.log1p(hertz.double() / 700)

    low, high = mel(torch.tensor([f_min, f_max]))
    position = (mel(torch.fft.rfftfreq(n_fft, 1 / sample_rate)) - low) / (high - low) * (n_mels + 1)
    weights = (1 - (position[:, None] - torch.arange(1, n_mels + 1)).abs()).clamp_min(0)
    return weights.to(torch.get_default_dtype())


def kaldi_power_spectrum(frames: Tensor, window: Tensor, n_fft: int) -> Tensor:
    """Each frame loses its own mean and is pre-emphasised on its own."""
    frames = frames - frames.mean(-1, keepdim=True)
    previous = torch.cat([frames[..., :1], frames[..., :-1]], -1)
    return power_of(torch.fft.rfft(frames.sub(previous, alpha=0.97) * window, n_fft))


class KaldiSpectrum(Stage):
    """The power under Kaldi's mel filters: ``(batch, samples)`` to ``(batch, frames, n_mels)``.

    Each frame loses its mean, is pre-emphasised, and takes Povey's window. An ``f_max`` under zero
    counts down from the Nyquist frequency, as in Kaldi.

    >>> KaldiSpectrum(Framing(16000, 0.025))(torch.randn(2, 16000)).shape
    torch.Size([2, 98, 80])
    """

    log_floor = math.log(torch.finfo(torch.float32).eps)
    bounded, look_ahead, fixed = False, 0, ("n_mels", "f_min", "f_max")
    window: Tensor

    def __init__(
        self, framing: Framing, n_mels: int = 80, f_min: float = 20.0, f_max: float | None = None
    ) -> None:
        super().__init__()
        rate, f_max = framing.sample_rate, f_max or framing.sample_rate / 2
        f_max = f_max + rate / 2 if f_max < 0 else f_max
        if not 0 <= f_min < f_max <= rate / 2:
            raise ValueError(f"the band {f_min}-{f_max} Hz does not fit {rate} Hz audio")
        self.framing = framing
        self.n_fft = fft_size(framing.frame_length)
        self.bank = FilterBank(
            kaldi_mel_weights(rate, self.n_fft, n_mels, f_min, f_max), rate / self.n_fft
        )
        povey = torch.hann_window(framing.frame_length, periodic=False, dtype=torch.float64) ** 0.85
        self.register_buffer("window", povey.to(torch.get_default_dtype()), persistent=False)

    def plain(self, waveform: Tensor) -> Tensor:
        return self(waveform).sqrt()

    def forward(self, waveform: Tensor) -> Tensor:
        return self.bank(
            kaldi_power_spectrum(self.framing.split(waveform), self.window, self.n_fft)
        )
