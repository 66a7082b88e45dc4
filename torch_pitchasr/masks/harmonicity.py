"""Barker's mask: a point is speech if its channel repeats with the pitch (thesis 5.2.3)."""

from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.features.cochleagram import correlogram
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.pitch.track import LOWEST_F0


def harmonicity(outputs: Tensor, f0: Tensor, framing: Framing) -> Tensor:
    """The rectified channels' autocorrelation at the pitch lag over that at lag 0.

    ``outputs`` is ``(batch, channels, samples)``, and the result ``(batch, frames, channels)``.
    """
    lags = (framing.sample_rate / f0.clamp_min(LOWEST_F0)).round().long()
    longest = round(framing.sample_rate / LOWEST_F0)
    at_pitch, at_zero = correlogram(outputs.relu(), framing, lags, longest)
    return at_pitch / (at_zero + 1e-4)


class HarmonicityMask(nn.Module):
    threshold: Tensor
    slope: Tensor

    def __init__(
        self,
        framing: Framing,
        threshold: Tunable = 0.8,
        slope: Tunable = 200.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.framing = framing
        register_tunable(self, "threshold", threshold, learnable)
        register_tunable(self, "slope", slope, learnable)

    def forward(self, outputs: Tensor, f0: Tensor) -> Tensor:
        return soft_mask(harmonicity(outputs, f0, self.framing), self.threshold, self.slope)
