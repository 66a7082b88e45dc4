"""Batches of clips, and ways to vary their voices, channels and noises."""

from torch_pitchasr.data.augment import change_speed, random_channel, reverberate, shape_spectrum
from torch_pitchasr.data.clips import clip_batches
from torch_pitchasr.data.mixing import babble, in_conditions
from torch_pitchasr.data.noises import load_noises
from torch_pitchasr.dsp.padding import pad_batch

__all__ = [
    "babble",
    "change_speed",
    "clip_batches",
    "in_conditions",
    "load_noises",
    "pad_batch",
    "random_channel",
    "reverberate",
    "shape_spectrum",
]
