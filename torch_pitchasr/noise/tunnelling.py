"""Harmonic tunnelling: the noise of a voiced frame, read between its harmonics (thesis 6.46)."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.spectrum import Spectrogram
from torch_pitchasr.kernels.tunnels import tunnel_interpolation
from torch_pitchasr.pitch.track import LOWEST_F0, TYPICAL_F0


class TunnelNoise(nn.Module):
    """:func:`tunnel_interpolation` on the frames, window and bins of ``spectrogram``."""

    window: Tensor

    def __init__(self, spectrogram: Spectrogram) -> None:
        super().__init__()
        self.framing = spectrogram.framing
        self.bins = spectrogram.n_fft // 2 + 1
        self.count = math.ceil(self.framing.sample_rate / 2 / LOWEST_F0) + 1
        self.register_buffer("window", spectrogram.window.clone(), persistent=False)

    def forward(self, waveform: Tensor, f0: Tensor) -> Tensor:
        """``(batch, frames, bins)``. A frame without pitch is read as if it had a typical one."""
        frames = self.framing.split(waveform) * self.window
        f0 = torch.where(f0 > 0, f0.clamp_min(LOWEST_F0), TYPICAL_F0)
        return tunnel_interpolation(frames, f0 / self.framing.sample_rate, self.bins, self.count)
