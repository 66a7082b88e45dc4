"""Short-time magnitude spectra, on the FFT's bins or at any frequency."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.magnitudes import power_of, windowed_magnitudes


def fft_size(length: int) -> int:
    """The least power of two that holds ``length`` samples."""
    return 1 << (length - 1).bit_length()


def magnitude_spectrum(
    frames: Tensor, window: Tensor, n_fft: int, bins: int | None = None
) -> Tensor:
    """``abs(FFT(frames * window)) / sqrt(N)`` for ``(..., N)``, on all or the lowest ``bins``."""
    scaled = window / math.sqrt(frames.shape[-1])
    return windowed_magnitudes(frames, scaled, n_fft, bins or n_fft // 2 + 1)


def autocorrelation(frames: Tensor) -> Tensor:
    """The biased estimate ``sum(x[n] * x[n - k]) / N`` for the lags 0 to N - 1."""
    size = frames.shape[-1]
    n_fft = fft_size(2 * size - 1)
    return torch.fft.irfft(power_of(torch.fft.rfft(frames, n_fft)), n_fft)[..., :size] / size


class Spectrogram(Stage):
    """The STFT's magnitude, ``abs(FFT(hamming * frame)) / sqrt(N)``, padded to twice the frame.

    >>> Spectrogram(Framing(8000))(torch.randn(2, 8000)).shape
    torch.Size([2, 97, 257])
    """

    look_ahead = 0
    window: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.framing = framing
        self.n_fft = fft_size(2 * framing.frame_length)
        window = torch.hamming_window(framing.frame_length, periodic=False)
        self.register_buffer("window", window, persistent=False)

    @property
    def frequencies(self) -> Tensor:
        return torch.fft.rfftfreq(self.n_fft, 1 / self.framing.sample_rate)

    def forward(self, waveform: Tensor) -> Tensor:
        """``(batch, samples)`` to ``(batch, frames, bins)``."""
        return magnitude_spectrum(self.framing.split(waveform), self.window, self.n_fft)
