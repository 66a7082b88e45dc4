"""Pitch as three features for a neural model."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.deltas import slopes
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.pitch.track import PitchTrack

_REACH = 2
"""Frames to each side of the delta."""


class PitchFeatures(Stage):
    """Appends voicing, log F0 less its mean, and ten times that log's delta to the channels.

    The mean is the recording's, or if ``causal`` that of the recent past. The second feature is 0
    in unvoiced frames, and the third wherever its five frames are not all voiced.

    >>> track = pa.pitch_tracker("comb")(torch.randn(2, 8000))
    >>> PitchFeatures(Framing(8000))(torch.randn(2, 97, 23), track).shape
    torch.Size([2, 97, 26])
    """

    def __init__(self, framing: Framing, causal: bool = False) -> None:
        super().__init__()
        self.memory, self.look_ahead = memory_of(framing, causal), _REACH if causal else None

    def forward(
        self, log_spectrum: Tensor, track: PitchTrack, *, time: Timeline | None = None
    ) -> Tensor:
        time = time or Timeline(track.lengths, self.memory)
        voiced = (track.f0 > 0).to(track.f0.dtype)
        log_f0 = track.f0.clamp_min(1).log()
        steady = time.moving_average("voiced", voiced, 2 * _REACH + 1) > 0.99
        centred = (log_f0 - time.mean("mean", log_f0, voiced)) * voiced
        slope = 10 * slopes(time.around_edges("slope", log_f0, _REACH, _REACH), _REACH) * steady
        log_spectrum, *pitch = time.held("others", (log_spectrum, track.voicing, centred), _REACH)
        return torch.cat([log_spectrum, torch.stack([*pitch, slope], -1)], -1)
