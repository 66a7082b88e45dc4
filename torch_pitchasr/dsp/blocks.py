"""Long recordings in overlapping blocks, so that the memory does not grow with their length."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.kernels.dispatch import is_tracked

WHOLE_SECONDS = 60
"""Longer recordings are processed in blocks."""
BLOCK_SECONDS, CONTEXT_SECONDS = 30, 3


class Piece(NamedTuple):
    samples: Tensor
    """``(1, samples)``, with its context."""
    start: int
    stop: int | None
    """The hops of it that are not context. None is its end."""


def needs_blocks(waveform: Tensor, framing: Framing, module: nn.Module) -> bool:
    """Blocks would save nothing where autograd keeps them all, and a program cannot loop."""
    if torch.compiler.is_compiling() or waveform.shape[1] <= WHOLE_SECONDS * framing.sample_rate:
        return False
    return not is_tracked(waveform, *module.parameters())


def pieces(
    samples: Tensor, framing: Framing, context_seconds: float = CONTEXT_SECONDS
) -> Iterator[Piece]:
    """Of one recording. One that is short enough is a single piece."""
    hop, size = framing.hop_length, framing.hops(BLOCK_SECONDS)
    context = framing.hops(context_seconds)
    if len(samples) <= WHOLE_SECONDS * framing.sample_rate:
        yield Piece(samples[None], 0, None)
        return
    for start in range(0, len(samples) // hop + 1, size):
        first, end = max(0, start - context), (start + size + context) * hop
        is_last = end >= len(samples)
        stop = None if is_last else start + size - first
        yield Piece(samples[None, first * hop : end], start - first, stop)
        if is_last:
            return
