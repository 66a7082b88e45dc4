"""Harmonic tunnelling: the noise of a voiced frame, read between its harmonics (thesis 6.46)."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.gradients import safe_sqrt
from torch_pitchasr.dsp.spectrum import Spectrogram, continuous_spectrum

LOWEST_F0 = 50.0


def tunnel_interpolation(frames: Tensor, f0: Tensor, frequencies: Tensor, count: int) -> Tensor:
    """Sample the magnitude spectrum at 0 and at ``(l + 1/2) * f0``, and join the samples by lines.

    The samples lie on the continuous spectrum, so they are differentiable in ``f0``, and the one
    past the Nyquist frequency mirrors back by itself.

    Args:
        frames: Windowed frames, ``(..., N)``.
        f0: ``(...)``, in cycles per sample.
        frequencies: ``(bins,)``, in cycles per sample: where the result is wanted.
        count: The number of tunnels, which must reach past the last frequency at the lowest F0.
    """
    positions = pad(torch.arange(count, dtype=f0.dtype, device=f0.device) + 0.5, (1, 0))
    real, imaginary = continuous_spectrum(frames, 2 * math.pi * f0[..., None] * positions)
    samples = safe_sqrt((real.square() + imaginary.square()) / frames.shape[-1])
    harmonic = frequencies / f0[..., None]
    index = torch.minimum(2 * harmonic, harmonic + 0.5)  # The first interval is half as wide.
    lower = index.detach().floor()
    below = lower.long()
    return samples.gather(-1, below).addcmul(samples.diff().gather(-1, below), index - lower)


class TunnelNoise(nn.Module):
    """:func:`tunnel_interpolation` on the frames, window and bins of ``spectrogram``."""

    window: Tensor
    frequencies: Tensor

    def __init__(self, spectrogram: Spectrogram) -> None:
        super().__init__()
        self.framing = spectrogram.framing
        self.count = math.ceil(self.framing.sample_rate / 2 / LOWEST_F0) + 1
        self.register_buffer("window", spectrogram.window.clone(), persistent=False)
        self.register_buffer("frequencies", torch.fft.rfftfreq(spectrogram.n_fft), persistent=False)

    def forward(self, waveform: Tensor, f0: Tensor) -> Tensor:
        """``(batch, frames, bins)``. An F0 under 50 Hz, or none, is read as 50 Hz."""
        frames = self.framing.split(waveform) * self.window
        cycles = f0.clamp_min(LOWEST_F0) / self.framing.sample_rate
        return tunnel_interpolation(frames, cycles, self.frequencies, self.count)
