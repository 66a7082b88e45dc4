"""What a pitch tracker returns."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import straight_through
from torch_pitchasr.dsp.padding import zero_padding

LOWEST_F0 = 50.0
"""Stages whose size depends on the period read any lower F0 as this."""
TYPICAL_F0 = 145.0
"""What the thesis assumes for a frame without pitch."""


class PitchTrack(NamedTuple):
    f0: Tensor
    """``(batch, frames)`` in hertz; 0 where unvoiced and in the padding."""
    voicing: Tensor
    """``(batch, frames)`` in [0, 1]: how likely each frame is to be voiced."""
    times: Tensor
    """``(frames,)``: the centre of each frame in seconds."""
    lengths: Tensor
    """``(batch,)`` in frames."""

    @property
    def voiced(self) -> Tensor:
        """1 where there is an F0 and 0 elsewhere, with the gradient of ``voicing``."""
        return straight_through(self.f0 > 0, self.voicing)


def nearest_frames(times: Tensor, wanted: Tensor) -> Tensor:
    """For each of the ``wanted`` times, the index of the nearest of the ascending ``times``."""
    return torch.bucketize(wanted.to(times), (times[1:] + times[:-1]) / 2)


def adopt_track(
    f0: Tensor | PitchTrack, framing: Framing, lengths: Tensor, waveform: Tensor
) -> PitchTrack:
    """An F0 track from outside, on the frames of ``waveform``. NaN counts as unvoiced."""
    shape = framing.split(waveform).shape[:2]
    times, voicing = framing.times(shape[1], waveform.device), None
    if isinstance(f0, PitchTrack):
        nearest = nearest_frames(f0.times, times).minimum(f0.lengths[:, None] - 1).clamp_min(0)
        voicing = f0.voicing.gather(1, nearest)
        f0 = f0.f0.gather(1, nearest)
    if f0.shape != shape:
        raise ValueError(
            f"f0 must have one value for each frame, {tuple(shape)}, not {tuple(f0.shape)}; "
            "pass a PitchTrack to give it on other times"
        )
    f0 = zero_padding(f0.to(waveform).nan_to_num(0, 0).clamp_min(0), lengths)
    voicing = f0 > 0 if voicing is None else zero_padding(voicing, lengths)
    return PitchTrack(f0, voicing.to(f0), times, lengths)
