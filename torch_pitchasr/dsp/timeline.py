"""How a stage reaches other frames than the one at hand.

A stage asks its ``time`` for means and neighbours, each by a name. Over a whole recording those are
a reduction and some padding. In a stream they come from the state, which holds under that name
just what was asked for. So one formula serves both, and a stream computes each frame once.
"""

from collections.abc import Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils._pytree import tree_flatten

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import (
    extend_edges,
    over_channels,
    valid_steps,
    weighted_mean,
    window_means,
    zero_padding,
)

T = TypeVar("T")
_MEMORY_SECONDS = 3.0


def memory_of(framing: Framing, causal: bool) -> int | None:
    """The frames that a causal stage takes its levels and means from. Others have all of them."""
    return framing.hops(_MEMORY_SECONDS) if causal else None


class Timeline:
    """The frames of whole recordings, with ``lengths`` in frames.

    Values are ``(batch, frames, ...)``. With ``memory`` a mean is of so many past frames, and
    otherwise of all.
    """

    in_steps = False

    def __init__(self, lengths: Tensor | None = None, memory: int | None = None) -> None:
        self.lengths, self.memory = lengths, memory
        self._valid: Tensor | None = None
        self._padding: Tensor | None = None

    def within(self, _name: str) -> Self:
        """For a part of the stage, which has names of its own."""
        return self

    def later(self, _frames: int) -> Self:
        """The time of a result that has looked so far ahead, and in a stream comes that late."""
        return self

    def held(self, _name: str, values: T, _frames: int) -> T:
        """``values``, tensors or tuples of them, kept until such a result is there."""
        return values

    def has_kernels(self, _like: Tensor) -> bool:
        """Whether a CPU kernel can take a stage's place. In a step, calls cost more than sums."""
        return False

    def through(self, kernel: str, names: Sequence[str], *operands: Any) -> list[Tensor]:
        """The results of such a kernel, which takes and renews these entries of the state."""
        raise NotImplementedError

    def indices(self, like: Tensor) -> Tensor:
        """The number of each frame: ``(batch or 1, frames)``."""
        return torch.arange(like.shape[1], device=like.device)[None]

    def valid(self, like: Tensor) -> Tensor:
        if torch.compiler.is_compiling():  # Comparing sizes would tie the program to them.
            return valid_steps(like, self.lengths)
        if self._valid is None or self._valid.shape != like.shape[:2]:
            self._valid = valid_steps(like, self.lengths)
        return self._valid

    def masked(self, values: Tensor) -> Tensor:
        if self.lengths is None or torch.compiler.is_compiling():
            return zero_padding(values, self.lengths)
        if self._padding is None or self._padding.shape != values.shape[:2]:
            self._padding = ~self.valid(values)
        return values.masked_fill(over_channels(self._padding, values), 0)

    def mean(self, _name: str, values: Tensor, weights: Tensor) -> Tensor:
        """Under ``(batch, frames)`` weights, which are 0 in the padding. It may have one frame."""
        return weighted_mean(values, weights, self.memory)

    def around(self, _name: str, values: Tensor, before: int, after: int = 0) -> Tensor:
        """With so many more frames on each side, which outside the recording are zero."""
        return pad(self.masked(values), (0, 0) * (values.dim() - 2) + (before, after))

    def around_edges(self, _name: str, values: Tensor, before: int, after: int) -> Tensor:
        """:meth:`around`, with the first and the last frame repeated in place of zeros."""
        return extend_edges(values, self.lengths, before, after)

    def moving_average(self, name: str, values: Tensor, width: int) -> Tensor:
        """Centred, so it looks ``(width - 1) // 2`` frames ahead."""
        return window_means(self.around_edges(name, values, width // 2, (width - 1) // 2), width)

    def widened(self, _name: str, samples: Tensor, framing: Framing, hops: int) -> Tensor:
        """The samples of the frames, and of so many more hops to each side."""
        return pad(samples, (hops * framing.hop_length,) * 2)

    def split(self, samples: Tensor, framing: Framing, length: int) -> Tensor:
        """Windows of ``length`` around the frames. A stream's samples must have been widened."""
        return framing.split(samples, length)

    def every(self, stride: int, like: Tensor) -> "CoarseTimeline":
        return CoarseTimeline(self, stride, like)


class CoarseTimeline:
    """Every ``stride``-th frame of ``fine``, from the first."""

    is_idle = False
    """Whether a stream's step has no such frame."""

    def __init__(self, fine: Timeline, stride: int, like: Tensor) -> None:
        self.fine, self.stride, self.frames = fine, stride, like.shape[1]
        # Frames are picked by index, since a strided view would tie an export to one remainder.
        self.count, self.device = (self.frames - 1) // stride + 1, like.device
        lengths = None if fine.lengths is None else (fine.lengths + stride - 1) // stride
        self.time = Timeline(lengths, fine.memory)

    def groups(self, name: str, values: Tensor) -> Tensor:
        """The ``stride`` frames that end with each, side by side."""
        places = torch.arange(self.count * self.stride, device=self.device)
        frames = self.fine.around(name, values, self.stride - 1).index_select(1, places)
        return frames.view(values.shape[0], self.count, -1)

    def pick(self, values: Tensor) -> Tensor:
        return values.index_select(1, torch.arange(self.count, device=self.device) * self.stride)

    def spread(self, _name: str, values: Tensor | None) -> Tensor:
        """Each coarse frame for the fine ones from it up to the next."""
        assert values is not None
        return values.index_select(1, torch.arange(self.frames, device=self.device) // self.stride)


def map_frames(change: Any, values: T) -> T:
    """``change(number, tensor)`` in place of each tensor with frames among ``values``."""
    leaves: Any
    join: Any
    if isinstance(values, tuple) and all(isinstance(leaf, Tensor) for leaf in values):
        leaves, join = values, getattr(values, "_make", tuple)  # A stream cannot wait for pytree.
    else:
        leaves, layout = tree_flatten(values)
        join = layout.unflatten
    return join(
        change(number, leaf) if isinstance(leaf, Tensor) and leaf.dim() > 1 else leaf
        for number, leaf in enumerate(leaves)
    )
