"""How the poles of an LPC analysis move, as exponential time constants."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.deltas import deltas
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.lpc import lpc, polynomial_roots
from torch_pitchasr.dsp.stage import Stage

_LOWEST_HZ = 300
_LEAST_RADIUS = 0.75  # Broader poles only shape the tilt, and come and go between the formants.


def lowest_poles(coefficients: Tensor, count: int, lowest_angle: float) -> tuple[Tensor, Tensor]:
    """Angles and radii of the ``count`` lowest resonances above ``lowest_angle``, ascending.

    Where a frame has too few, the rest are weak poles at the Nyquist frequency.
    """
    real, imag = polynomial_roots(coefficients)
    squared = real.square() + imag.square()
    resonant = (imag > 1e-3) & (squared > _LEAST_RADIUS**2)
    angle = torch.atan2(torch.where(resonant, imag, 1), real)
    resonant = resonant & (angle > lowest_angle)
    angle, order = torch.where(resonant, angle, math.pi).topk(count, largest=False)
    return angle, torch.where(resonant, squared, _LEAST_RADIUS**2).gather(-1, order).sqrt()


def time_constants(trajectories: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The ``alpha`` of ``c * exp(alpha * n)``, fitted over five frames to positive trajectories."""
    return deltas(trajectories.log(), lengths)


class PoleTrajectories(Stage):
    """``(batch, frames, 2 * count)``: time constants of the frequencies, then of the radii.

    Each is the slope of the logarithm of one of the ``count`` lowest LPC poles above 300 Hz.

    >>> PoleTrajectories(Framing(8000))(torch.randn(2, 8000)).shape
    torch.Size([2, 97, 6])
    """

    kind = "poles"
    window: Tensor

    def __init__(self, framing: Framing, count: int = 3) -> None:
        super().__init__()
        self.framing = framing
        self.count = count
        self.order = 6 + round(0.75 * min(framing.sample_rate, 16000) / 1000)
        if not 1 <= count <= self.order // 2:
            raise ValueError(f"an LPC filter of order {self.order} has no {count} resonances")
        window = torch.hamming_window(framing.samples(0.025), periodic=False)
        self.register_buffer("window", window, persistent=False)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``lengths`` is in frames."""
        frames = self.framing.split(waveform, len(self.window)) * self.window
        lowest = 2 * math.pi * _LOWEST_HZ / self.framing.sample_rate
        poles = lowest_poles(lpc(frames, self.order), self.count, lowest)
        return time_constants(torch.cat(poles, -1), lengths)
