"""Barker's mask: a point is speech if its channel repeats with the pitch (thesis 5.2.3)."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.features.cochleagram import LOG_COCHLEAGRAM_FLOOR, correlogram
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.noise.snr import local_snr
from torch_pitchasr.pitch.track import LOWEST_F0, PitchTrack


def harmonicity(outputs: Tensor, f0: Tensor, framing: Framing) -> Tensor:
    """The rectified channels' autocorrelation at the pitch lag over that at lag 0.

    ``outputs`` is ``(batch, channels, samples)``, and the result ``(batch, frames, channels)``.
    """
    lags = (framing.sample_rate / f0.clamp_min(LOWEST_F0)).round().long()
    longest = round(framing.sample_rate / LOWEST_F0)
    at_pitch, at_zero = correlogram(outputs.relu(), framing, lags, longest)
    return at_pitch / (at_zero + 1e-4)


class HarmonicityMask(Submodule):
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


class HarmonicMask(Stage):
    """For a ``Cochleagram``: a sigmoid of the harmonicity where voiced, and else ``SNRMask``.

    Harmonicity is a channel's autocorrelation at the pitch lag over that at lag 0.

    >>> waveform, framing = torch.randn(2, 8000), Framing(8000)
    >>> rates, outputs = pa.nn.Cochleagram(framing)(waveform)
    >>> track = pa.pitch_tracker("comb")(waveform)
    >>> HarmonicMask(framing)(rates, rates / 2, outputs, track).shape
    torch.Size([2, 97, 23])
    """

    homes: ClassVar = {
        "harmonicity_threshold": "harmonicity.threshold",
        "harmonicity_slope": "harmonicity.slope",
    }
    threshold: Tensor
    slope: Tensor

    def __init__(
        self,
        framing: Framing,
        threshold: Tunable = -3.0,
        slope: Tunable = 0.2,
        harmonicity_threshold: Tunable = 0.55,
        harmonicity_slope: Tunable = 10.0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.framing = framing
        register_tunable(self, "threshold", threshold, learnable)
        register_tunable(self, "slope", slope, learnable)
        self.harmonicity = HarmonicityMask(
            framing, harmonicity_threshold, harmonicity_slope, learnable
        )

    def forward(
        self, spectrum: Tensor, noise: Tensor, outputs: Tensor, track: PitchTrack
    ) -> Tensor:
        # The correlogram reaches past the last frame, where the filters still ring.
        outputs = zero_padding(outputs.mT, self.framing.span(track.lengths)).mT
        snr = local_snr(spectrum, noise, math.exp(LOG_COCHLEAGRAM_FLOOR))
        unvoiced = soft_mask(snr, self.threshold, self.slope)
        return torch.lerp(unvoiced, self.harmonicity(outputs, track.f0), track.voiced[..., None])
