"""Pitch trackers."""

from typing import Any

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.submodule import on_host
from torch_pitchasr.pitch.base import PitchTracker
from torch_pitchasr.pitch.comb import CombTracker
from torch_pitchasr.pitch.neural import NeuralTracker
from torch_pitchasr.pitch.track import PitchTrack

__all__ = ["PitchTrack", "PitchTracker", "pitch_tracker"]

DEFAULT_TRACKER = "neural"
_TRACKERS = {"neural": NeuralTracker, "comb": CombTracker}


@on_host
def pitch_tracker(
    name: str = DEFAULT_TRACKER,
    sample_rate: int = 8000,
    *,
    frame_duration: float = 0.032,
    hop_duration: float = 0.010,
    center: bool = False,
    **settings: Any,
) -> PitchTracker:
    """Build a tracker by name, on the frames that a front end with these durations has.

    ``settings`` are ``f_min`` and ``f_max`` in hertz, the voicing ``threshold``, ``learnable``, and
    for the neural tracker ``causal`` and ``weights``.
    """
    if name not in _TRACKERS:
        raise ValueError(f"unknown pitch tracker {name!r}; choose from {', '.join(_TRACKERS)}")
    if name == "comb" and settings.pop("causal", False):
        raise ValueError("the comb tracker needs the whole utterance; the neural one can be causal")
    return _TRACKERS[name](Framing(sample_rate, frame_duration, hop_duration, center), **settings)
