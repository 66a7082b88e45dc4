"""Pitch as three features for a neural model."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.deltas import deltas
from torch_pitchasr.dsp.padding import moving_average, weighted_mean
from torch_pitchasr.pitch.track import PitchTrack


def pitch_features(track: PitchTrack, memory: int | None = None) -> Tensor:
    """``(batch, frames, 3)``: voicing, log F0 less its mean, and ten times that log's delta.

    The mean is the utterance's, or with ``memory`` that of the recent past. The second feature is 0
    in unvoiced frames, and the third wherever its five frames are not all voiced.
    """
    voiced = (track.f0 > 0).to(track.f0.dtype)
    log_f0 = track.f0.clamp_min(1).log()
    steady = moving_average(voiced, track.lengths, 5) > 0.99
    centred = (log_f0 - weighted_mean(log_f0, voiced, memory)) * voiced
    return torch.stack([track.voicing, centred, 10 * deltas(log_f0, track.lengths) * steady], -1)
