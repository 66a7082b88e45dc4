"""Reductions and shifts over time that never look at an item's padding."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torch_pitchasr.dsp.memory import looking_back


def full_lengths(batch: Tensor, lengths: Tensor | None = None) -> Tensor:
    """``lengths`` on the batch's device, or every item at full length."""
    if lengths is not None:
        return lengths.to(batch.device)
    return torch.full((batch.shape[0],), batch.shape[1], device=batch.device)


def valid_steps(batch: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch, time)``, true before each item's length."""
    return torch.arange(batch.shape[1], device=batch.device) < full_lengths(batch, lengths)[:, None]


def over_channels(per_step: Tensor, batch: Tensor) -> Tensor:
    """``(batch, time)`` reshaped to broadcast against ``batch``."""
    return per_step.reshape(*per_step.shape, *[1] * (batch.dim() - per_step.dim()))


def zero_padding(batch: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is None:
        return batch
    return torch.where(over_channels(valid_steps(batch, lengths), batch), batch, 0)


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
    extended = extend_edges(batch, lengths, width // 2, (width - 1) // 2)
    steps = batch.shape[1]
    total = sum((extended.narrow(1, k, steps) for k in range(1, width)), extended[:, :steps])
    return total / width


def smooth_channels(batch: Tensor, width: int) -> Tensor:
    """:func:`moving_average` along the last dimension."""
    return moving_average(batch.flatten(0, -2), None, width).view_as(batch)


def dilate(flags: Tensor, before: int, after: int) -> Tensor:
    """True from ``before`` steps ahead of each true step until ``after`` steps past it."""
    counts = pad(flags.long(), (after + 1, before)).cumsum(1)
    return counts[:, before + after + 1 :] > counts[:, : flags.shape[1]]


def running_minimum(values: Tensor, before: int, after: int) -> Tensor:
    """The least of ``(batch, time)`` from ``before`` steps earlier to ``after`` steps later."""
    extended = pad(-values, (before, after), value=-torch.inf)
    return -max_pool1d(extended[:, None], before + after + 1, 1)[:, 0]


def weighted_mean(batch: Tensor, weights: Tensor, memory: int | None = None) -> Tensor:
    """The mean over time under ``(batch, time)`` weights, or 0 where they are all 0.

    The time dimension is kept: as size 1, or as the mean of the last ``memory`` steps at each.
    """
    weights = over_channels(weights.to(batch.dtype), batch)
    total, count = _sum_over_time(batch * weights, memory), _sum_over_time(weights, memory)
    return total / torch.where(count > 0, count, 1)


def _sum_over_time(batch: Tensor, memory: int | None) -> Tensor:
    if memory is None:
        return batch.sum(1, keepdim=True)

    def running_sum(steps: Tensor) -> Tensor:
        # Float64, because a quiet stretch is a small difference between two large sums.
        sums = pad(steps.double(), (0, 0) * (steps.dim() - 2) + (memory, 0)).cumsum(1)
        return (sums[:, memory:] - sums[:, :-memory]).to(steps.dtype)

    return looking_back(running_sum, memory, batch)


def masked_quantile(batch: Tensor, keep: Tensor, quantile: float) -> Tensor:
    """The lower quantile over the kept steps, keeping the dimension. 0 if none is kept."""
    count = keep.sum(1, keepdim=True)
    ordered = torch.where(over_channels(keep, batch), batch, torch.inf).sort(1).values
    value = take_steps(ordered, ((count - 1).clamp_min(0) * quantile).long())
    return torch.where(over_channels(count > 0, batch), value, 0)
