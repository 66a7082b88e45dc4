"""Audio in memory, and batches of it."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


class Clip(NamedTuple):
    id: str
    waveform: Tensor
    """``(samples,)``."""
    words: tuple[str, ...] = ()
    speaker: str = ""


def pad_batch(items: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Items that differ in their first dimension as one zero-padded batch, and their lengths."""
    lengths = torch.tensor([len(item) for item in items], device=items[0].device)
    return pad_sequence(list(items), batch_first=True), lengths


def length_buckets(lengths: Sequence[float], budget: float) -> Iterator[list[int]]:
    """Indices in batches of similar length, whose padded size stays within ``budget``.

    >>> list(length_buckets([5, 1, 2, 9], budget=10))
    [[1, 2], [0], [3]]
    """
    batch: list[int] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if batch and (len(batch) + 1) * lengths[index] > budget:
            yield batch
            batch = []
        batch.append(index)
    if batch:
        yield batch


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
