"""Audio in memory, and batches of it."""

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
