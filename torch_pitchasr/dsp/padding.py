"""Reductions and shifts over time that never look at an item's padding."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.precision import in_float64
from torch_pitchasr.kernels.sequences import mean_over_time, quantile_over_time


def full_lengths(batch: Tensor, lengths: Tensor | None = None) -> Tensor:
    """``lengths`` on the batch's device, or every item at full length."""
    if lengths is not None:
        return lengths.to(batch.device)
    return torch.full((batch.shape[0],), batch.shape[1], device=batch.device)


def pad_batch(items: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Items that differ in their first dimension as one zero-padded batch, and their lengths."""
    lengths = torch.tensor([len(item) for item in items], device=items[0].device)
    batch = items[0].new_zeros(len(items), max(map(len, items)), *items[0].shape[1:])
    for number, item in enumerate(items):
        batch[number, : len(item)] = item
    return batch, lengths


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


def some_items(batch: Tensor, lengths: Tensor, items: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Those items, in their order, without the padding that only others need."""
    if len(items) < len(batch):
        batch, lengths = batch[list(items)], lengths[list(items)]
    return batch[:, : int(lengths.max())], lengths


def valid_steps(batch: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, time)``, true before each item's length."""
    if lengths is None:
        return torch.ones(batch.shape[:2], dtype=torch.bool, device=batch.device)
    return torch.arange(batch.shape[1], device=batch.device) < lengths.to(batch.device)[:, None]


def over_channels(per_step: Tensor, batch: Tensor) -> Tensor:
    """``(batch, time)`` reshaped to broadcast against ``batch``."""
    return per_step.reshape(*per_step.shape, *[1] * (batch.dim() - per_step.dim()))


def zero_padding(batch: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return batch
    padding = torch.arange(batch.shape[1], device=batch.device) >= lengths.to(batch.device)[:, None]
    return batch.masked_fill(over_channels(padding, batch), 0)


def mean_sample(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """The offset of ``(..., samples)``, keeping the dimension."""
    if lengths is None:
        return waveform.mean(-1, keepdim=True)
    total = zero_padding(waveform, lengths).sum(-1, keepdim=True)
    return total / full_lengths(waveform, lengths).clamp_min(1)[:, None]


def centred(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, samples)`` without its offset, and zero in the padding."""
    return zero_padding(waveform - mean_sample(waveform, lengths), lengths)


def take_steps(batch: Tensor, steps: Tensor) -> Tensor:
    """``batch[b, steps[b, i]]``, with all of its channels."""
    return batch.gather(1, over_channels(steps, batch).expand(-1, -1, *batch.shape[2:]))


def extend_edges(batch: Tensor, lengths: Tensor | None, before: int, after: int) -> Tensor:
    """Repeat each item's first step before it, and its last through the padding and beyond."""
    steps = torch.arange(-before, batch.shape[1] + after, device=batch.device)
    return take_steps(batch, steps.minimum(full_lengths(batch, lengths)[:, None] - 1).clamp_min(0))


def moving_average(batch: Tensor, lengths: Tensor | None, width: int) -> Tensor:
    """The centred mean of ``width`` steps, with the edges repeated."""
    return window_means(extend_edges(batch, lengths, width // 2, (width - 1) // 2), width)


def window_means(extended: Tensor, width: int) -> Tensor:
    """The mean of each ``width`` steps in a row."""
    steps = extended.shape[1] - (width - 1)
    total = sum((extended.narrow(1, k, steps) for k in range(1, width)), extended[:, :steps])
    return total / width


def smooth_channels(batch: Tensor, width: int) -> Tensor:
    """:func:`moving_average` along the last dimension."""
    return moving_average(batch.flatten(0, -2), None, width).view_as(batch)


def weighted_mean(batch: Tensor, weights: Tensor, memory: int | None = None) -> Tensor:
    """The mean over time under ``(batch, time)`` weights, or 0 where they are all 0.

    The time dimension is kept: as size 1, or as the mean of the last ``memory`` steps at each.
    """
    if memory is None:
        return _over_time(mean_over_time, batch, weights)
    weights = over_channels(weights.to(batch.dtype), batch)
    total, count = _running_sum(batch * weights, memory), _running_sum(weights, memory)
    return total / torch.where(count > 0, count, 1)


def masked_quantile(batch: Tensor, keep: Tensor, quantile: float) -> Tensor:
    """The lower quantile over the kept steps, keeping the dimension. 0 if none is kept."""
    return _over_time(quantile_over_time, batch, keep, quantile)


def _over_time(
    reduce: Callable[..., Tensor], batch: Tensor, weights: Tensor, *rest: float
) -> Tensor:
    channels = batch[..., None] if batch.dim() == 2 else batch.flatten(2)
    reduced = reduce(channels, weights.expand(batch.shape[:2]), *rest)
    return reduced.view(batch.shape[0], 1, *batch.shape[2:])


def _running_sum(batch: Tensor, memory: int) -> Tensor:
    # A quiet stretch is a small difference between two large sums.
    sums = pad(in_float64(batch), (0, 0) * (batch.dim() - 2) + (memory, 0)).cumsum(1)
    return (sums[:, memory:] - sums[:, :-memory]).to(batch)
