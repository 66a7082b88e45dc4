"""Reductions and shifts over time that never look at an item's padding."""

import torch
from torch import Tensor
from torch.nn.functional import pad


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


def dilate(flags: Tensor, before: int, after: int) -> Tensor:
    """True from ``before`` steps ahead of each true step until ``after`` steps past it."""
    counts = pad(flags.long(), (after + 1, before)).cumsum(1)
    return counts[:, before + after + 1 :] > counts[:, : flags.shape[1]]


def weighted_mean(batch: Tensor, weights: Tensor) -> Tensor:
    """The mean over time under ``(batch, time)`` weights, keeping the dimension. 0 if all are 0."""
    weights = over_channels(weights.to(batch.dtype), batch)
    total = weights.sum(1, keepdim=True)
    return (batch * weights).sum(1, keepdim=True) / torch.where(total > 0, total, 1)


def masked_quantile(batch: Tensor, keep: Tensor, quantile: float) -> Tensor:
    """The lower quantile over the kept steps, keeping the dimension. 0 if none is kept."""
    count = keep.sum(1, keepdim=True)
    ordered = torch.where(over_channels(keep, batch), batch, torch.inf).sort(1).values
    value = take_steps(ordered, ((count - 1).clamp_min(0) * quantile).long())
    return torch.where(over_channels(count > 0, batch), value, 0)
