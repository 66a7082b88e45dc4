"""The timeline of one step of a stream, which reads the last state and writes the next."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import is_readable
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import over_channels, take_steps
from torch_pitchasr.dsp.timeline import CoarseTimeline, Timeline, map_frames, memory_of
from torch_pitchasr.kernels.dispatch import launch, runs_a_step
from torch_pitchasr.kernels.steps import recent_means

T = TypeVar("T")
State = dict[str, Tensor]
"""Tensors of fixed shapes with the batch first, by dotted names. At the start all are zero."""

_SETTLED = 8
"""Frames after which no window reaches back to the start of a recording."""
_MOST_FRAMES_IN_KERNELS = 32
"""With more, torch's matrix products make up for its many calls."""


def state_of_means(*names: str) -> list[str]:
    """The entries that :meth:`Steps.mean` keeps for these: all the values, then all the weights."""
    return [*names, *(f"{name}.weights" for name in names)]


@dataclasses.dataclass
class Step:
    """What all the timelines of a step share."""

    frames: int
    state: State
    """It is updated. An entry that it lacks counts as zeros."""
    position: Tensor
    """``(batch,)``: the hops of each row's recording that came before."""

    def __post_init__(self) -> None:
        self.is_first = len(self.state) <= 1
        # Where it costs no wait, knowing the positions saves most of a step's masking.
        self.positions: list[int] | None = None
        if is_readable(self.position):
            self.positions = self.position.tolist()


class Steps(Timeline):
    """The frames of a step: those from ``position - delay`` on, inside the recording or not.

    ``sample_lengths`` is known once the recordings have ended.
    """

    in_steps = True
    memory: int

    def __init__(
        self,
        step: Step,
        framing: Framing,
        sample_lengths: Tensor | None = None,
        delay: int = 0,
        prefix: str = "",
    ) -> None:
        lengths = None if sample_lengths is None else framing.count(sample_lengths)
        super().__init__(lengths, memory_of(framing, True))
        self.step, self.framing, self.sample_lengths = step, framing, sample_lengths
        self.delay, self.prefix = delay, prefix

    def _changed(self, **changes: object) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **changes)
        return other

    def within(self, name: str) -> Self:
        return self._changed(prefix=f"{self.prefix}{name}.")

    def later(self, frames: int) -> Self:
        return self._changed(delay=self.delay + frames)

    @property
    def first(self) -> Tensor:
        """``(batch, 1)``: the number of each row's first frame."""
        return self.step.position[:, None] - self.delay

    @property
    def is_inside(self) -> bool:
        """Whether all the frames are known to lie well inside every recording."""
        positions = self.step.positions
        return self.lengths is None and bool(positions) and min(positions) >= self.delay + _SETTLED  # type: ignore[arg-type]

    def recall(self, name: str, like: Tensor, size: int) -> Tensor:
        found = self.step.state.get(self.prefix + name)
        return like.new_zeros(like.shape[0], size, *like.shape[2:]) if found is None else found

    def keep(self, name: str, values: Tensor) -> None:
        self.step.state[self.prefix + name] = values

    def has_kernels(self, like: Tensor) -> bool:
        """They know of no start or end of a recording."""
        is_small = like.shape[0] * self.step.frames <= _MOST_FRAMES_IN_KERNELS
        return is_small and self.is_inside and runs_a_step(like)

    def through(self, kernel: str, names: Sequence[str], *operands: Any) -> list[Tensor]:
        state, keys = self.step.state, [self.prefix + name for name in names]
        if keys and state[keys[0]].shape[0] != operands[0].shape[0]:
            raise ValueError("the state is of another batch size")
        results, renewed = launch(kernel, *operands, [state[key] for key in keys])
        state.update(zip(keys, renewed, strict=True))
        return results

    def joined(self, name: str, values: Tensor, frames: int, unit: int = 1) -> Tensor:
        """``values`` after those of so many earlier frames, each of which has ``unit`` of them."""
        joined = torch.cat([self.recall(name, values, frames * unit), values], 1)
        self.keep(name, joined.narrow(1, self.step.frames * unit, frames * unit))
        return joined

    def covered(self, name: str, samples: Tensor) -> Tensor:
        """All the samples of the frames that end in these hops."""
        overlap = self.framing.frame_length - self.framing.hop_length
        joined = torch.cat([self.recall(name, samples, overlap), samples], 1)
        self.keep(name, joined[:, samples.shape[1] :])
        return joined

    def held(self, name: str, values: T, frames: int) -> T:
        def late(number: int, part: Tensor) -> Tensor:
            return self.joined(f"{name}.{number}", part, frames).narrow(1, 0, part.shape[1])

        if not frames:
            return values
        return late(0, values) if isinstance(values, Tensor) else map_frames(late, values)  # type: ignore[return-value]

    def held_samples(self, name: str, samples: Tensor, frames: int) -> Tensor:
        """:meth:`held` for the samples that the frames cover."""
        if not frames:
            return samples
        return self.joined(name, samples, frames, self.framing.hop_length)[:, : samples.shape[1]]

    def indices(self, like: Tensor) -> Tensor:
        return self.first + torch.arange(like.shape[1], device=like.device)

    def valid(self, like: Tensor) -> Tensor:
        if self.is_inside:
            return torch.ones(like.shape[:2], dtype=torch.bool, device=like.device)
        return _within(self.indices(like), self.lengths)

    def masked(self, values: Tensor) -> Tensor:
        if self.is_inside:
            return values
        valid = over_channels(self.valid(values), values)
        return values & valid if values.dtype == torch.bool else values.where(valid, 0)

    def sample_indices(self, samples: Tensor, margin: int = 0) -> Tensor:
        """Their numbers, if they begin ``margin`` hops before the first frame."""
        start = (self.first - margin) * self.framing.hop_length
        return start + torch.arange(samples.shape[1], device=samples.device)

    def masked_samples(self, samples: Tensor, margin: int = 0) -> Tensor:
        """Zero after the end. Before the start, zeros go into every filter and so come out."""
        if self.sample_lengths is None:
            return samples
        return samples.where(self.sample_indices(samples, margin) < self.sample_lengths[:, None], 0)

    def mean(self, name: str, values: Tensor, weights: Tensor) -> Tensor:
        size, shaped = self.memory - 1, values if values.dim() == 3 else values[..., None]
        weights = weights.to(values.dtype)
        pasts = self.recall(name, shaped, size), self.recall(f"{name}.weights", weights, size)
        means, past, past_weights = recent_means(self.masked(shaped), self.masked(weights), *pasts)
        self.keep(name, past)
        self.keep(f"{name}.weights", past_weights)
        return means if values.dim() == 3 else means[..., 0]

    def around(self, name: str, values: Tensor, before: int, after: int = 0) -> Tensor:
        return self.joined(name, self.masked(values), before + after)

    def around_edges(self, name: str, values: Tensor, before: int, after: int) -> Tensor:
        joined = self.around(name, values, before, after)
        first = self.first - (before + after)
        wanted = (first + torch.arange(joined.shape[1], device=joined.device)).clamp_min(0)
        if self.lengths is not None:
            wanted = wanted.minimum(self.lengths[:, None] - 1)
        return take_steps(joined, (wanted - first).clamp(0, joined.shape[1] - 1))

    def widened(self, name: str, samples: Tensor, framing: Framing, hops: int) -> Tensor:
        return self.joined(name, samples, 2 * hops, framing.hop_length)

    def split(self, samples: Tensor, framing: Framing, length: int) -> Tensor:
        between = (self.step.frames - 1) * framing.hop_length
        margin = (samples.shape[1] - between - framing.frame_length) // 2
        start = margin - (length - framing.frame_length) // 2
        return samples.narrow(1, start, between + length).unfold(1, length, framing.hop_length)

    def every(self, stride: int, like: Tensor) -> "CoarseSteps":
        return CoarseSteps(self, stride, like)


def _within(indices: Tensor, lengths: Tensor | None) -> Tensor:
    return indices >= 0 if lengths is None else (indices >= 0) & (indices < lengths[:, None])


class CoarseSteps(CoarseTimeline):
    """Rows that were reset at different times have their coarse frames in different places.

    Each has room for as many as a step can hold, and the last of those may be unused.
    """

    fine: Steps

    def __init__(self, fine: Steps, stride: int, like: Tensor) -> None:
        self.fine, self.stride, self.frames = fine, stride, like.shape[1]
        self.count, self.device = (self.frames - 1) // stride + 1, like.device
        if (positions := fine.step.positions) is not None and not fine.step.is_first:
            self.is_idle = all((fine.delay - p) % stride >= self.frames for p in positions)
        if not self.is_idle:
            self.offset = -fine.first % stride
            """``(batch, 1)``: the place of the first in the step."""
            self.time = _CoarseMemory(fine, self)

    def _places(self, count: int, every: int) -> Tensor:
        return self.offset + torch.arange(0, count * every, every, device=self.device)

    def groups(self, name: str, values: Tensor) -> Tensor:
        frames = self.fine.around(name, values, self.stride - 1)
        if self.is_idle:
            return frames[:, :0]
        places = self._places(self.count * self.stride, 1).clamp_max(frames.shape[1] - 1)
        return take_steps(frames, places).view(values.shape[0], self.count, -1)

    def pick(self, values: Tensor) -> Tensor:
        return take_steps(values, self._places(self.count, self.stride).clamp_max(self.frames - 1))

    def spread(self, name: str, values: Tensor | None) -> Tensor:
        if values is None:
            return self.fine.step.state[self.fine.prefix + name]
        latest = torch.arange(self.stride, self.stride + self.frames, device=self.device)
        joined = torch.cat([self.fine.recall(name, values, 1), values], 1)
        spread = take_steps(joined, (latest - self.offset) // self.stride)
        self.fine.keep(name, spread[:, -1:])
        return spread


class _CoarseMemory(Timeline):
    """All that a causal layer asks of its time."""

    in_steps = True

    def __init__(self, fine: Steps, coarse: CoarseSteps) -> None:
        super().__init__(None, fine.memory)
        self.fine = fine
        self.used = (coarse.frames + coarse.stride - 1 - coarse.offset) // coarse.stride
        self.started = None
        if not fine.is_inside:
            self.started = fine.first + coarse._places(coarse.count, coarse.stride) >= 0

    def around(self, name: str, values: Tensor, before: int, after: int = 0) -> Tensor:
        if self.started is not None:
            values = values.where(self.started[..., None], 0)
        joined = torch.cat([self.fine.recall(name, values, before), values], 1)
        kept = self.used + torch.arange(before, device=values.device)
        self.fine.keep(name, take_steps(joined, kept))
        return joined
