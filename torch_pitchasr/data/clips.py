"""Audio in memory, and batches of it."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torch_pitchasr.dsp.padding import length_buckets


class Clip(NamedTuple):
    id: str
    waveform: Tensor
    """``(samples,)``."""
    words: tuple[str, ...] = ()
    speaker: str = ""


def clip_batches(clips: Sequence[Clip], sample_rate: int, seconds: float) -> list[list[Clip]]:
    """:func:`length_buckets` of clips, with ``seconds`` of padded audio in each."""
    sizes = [len(clip.waveform) for clip in clips]
    return [[clips[i] for i in batch] for batch in length_buckets(sizes, seconds * sample_rate)]


def hold_out(clips: Sequence[Clip], share: float = 0.2) -> tuple[list[Clip], list[Clip]]:
    """Split off a seeded ``share`` of the speakers, or of the clips if there is one speaker."""
    by_speaker = len({clip.speaker for clip in clips}) > 1
    keys = [(clip.speaker if by_speaker else "") or clip.id for clip in clips]
    if len(names := sorted(set(keys))) < 2:
        raise ValueError("at least two utterances are needed, so that one can be held out")
    held = set(random.Random(0).sample(names, max(1, round(share * len(names)))))
    kept = [clip for clip, key in zip(clips, keys, strict=True) if key not in held]
    return kept, [clip for clip, key in zip(clips, keys, strict=True) if key in held]
