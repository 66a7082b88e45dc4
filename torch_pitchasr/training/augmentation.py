"""Copies of clips, so that a model knows more than one room and more than a few takes."""

import random
from collections.abc import Iterable, Iterator

import torch
from torch.nn.functional import pad

from torch_pitchasr.data.augment import change_speed, shape_spectrum, tilt
from torch_pitchasr.data.clips import Clip

_KINDS = ("zeros", "hiss around", "hiss throughout")
_WANTED_COPIES, _LEAST_SHARE = 300, 0.05
_FEW_CLIPS, _SPEEDS = 200, (0.92, 1.08)


def augmented(clips: Iterable[Clip], count: int, sample_rate: int) -> Iterator[Clip]:
    """Each of ``count`` clips, at other speeds too if they are few, and in other silences."""
    if count <= _FEW_CLIPS:
        clips = (c for clip in clips for c in (clip, *(change_speed(clip, s) for s in _SPEEDS)))
        count *= 1 + len(_SPEEDS)
    return _with_other_silences(clips, count, sample_rate)


def _with_other_silences(clips: Iterable[Clip], count: int, sample_rate: int) -> Iterator[Clip]:
    """Each of ``count`` clips, and copies: of every kind if they are few, and else of a share."""
    share = max(_WANTED_COPIES / max(count, 1), _LEAST_SHARE) / len(_KINDS)
    for clip in clips:
        yield clip
        draw = random.Random(clip.id)
        for kind in _KINDS:
            if draw.random() < share:
                yield clip._replace(waveform=_surrounded(clip.waveform, kind, sample_rate, draw))


def _surrounded(
    waveform: torch.Tensor, kind: str, sample_rate: int, draw: random.Random
) -> torch.Tensor:
    margins = [round(draw.uniform(0.1, 0.5) * sample_rate) for _ in range(2)]
    padded = pad(waveform, margins)
    if kind == "zeros":
        return padded
    white = torch.randn(len(padded), generator=torch.Generator().manual_seed(draw.getrandbits(32)))
    hiss = shape_spectrum(white, tilt(sample_rate, draw.choice((0, 0, draw.uniform(-6, 0)))))
    hiss *= float(waveform.std()) / hiss.std() * 10 ** (-draw.uniform(15, 50) / 20)
    if kind == "hiss around":
        hiss[margins[0] : -margins[1]] = 0
    return padded + hiss.to(padded)
