"""Harmonic tunnelling: the noise of a voiced frame, read between its harmonics (thesis 6.46)."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.spectrum import Spectrogram
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.bands import band_sums
from torch_pitchasr.kernels.tunnels import tunnel_interpolation
from torch_pitchasr.pitch.track import LOWEST_F0, TYPICAL_F0, PitchTrack


class TunnelNoise(Stage):
    """The magnitude at 0 and at each ``(k + 1/2) * f0``, joined by lines over the FFT's bins.

    ``(batch, samples)`` gives ``(batch, frames, bins)`` as ``Spectrogram`` does, or the channels of
    ``filters``. A frame without pitch is read as if it had a typical one.

    >>> waveform = torch.randn(2, 8000)
    >>> TunnelNoise(Framing(8000))(waveform, pa.pitch_tracker("comb")(waveform)).shape
    torch.Size([2, 97, 257])
    """

    look_ahead, can_do_without = 0, ("filters",)
    window: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        spectrogram = Spectrogram(framing)
        self.framing, self.bins = framing, spectrogram.n_fft // 2 + 1
        self.count = math.ceil(framing.sample_rate / 2 / LOWEST_F0) + 1
        self.register_buffer("window", spectrogram.window, persistent=False)

    def forward(self, waveform: Tensor, track: PitchTrack, filters: Tensor | None = None) -> Tensor:
        frames = self.framing.split(waveform) * self.window
        f0 = torch.where(track.f0 > 0, track.f0.clamp_min(LOWEST_F0), TYPICAL_F0)
        noise = tunnel_interpolation(frames, f0 / self.framing.sample_rate, self.bins, self.count)
        return noise if filters is None else band_sums(noise, filters)
