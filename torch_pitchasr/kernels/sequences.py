"""Small operations along time, which would each take a GPU many launches.

Values are ``(batch, time, channels)``, and flags and weights are ``(batch, time)``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.dispatch import forward_kernel
from torch_pitchasr.kernels.precision import in_float64
from torch_pitchasr.kernels.sorting import ascending


@forward_kernel("cuda")
def dilate(flags: Tensor, before: int, after: int) -> Tensor:
    """True from ``before`` steps ahead of each true step until ``after`` steps past it."""
    counts = pad(flags.long(), (after + 1, before)).cumsum(1)
    return counts[:, before + after + 1 :] > counts[:, : flags.shape[1]]


@forward_kernel("cuda")
def running_minimum(values: Tensor, before: int, after: int) -> Tensor:
    """The least of ``(batch, time)`` from ``before`` steps earlier to ``after`` steps later."""
    return pad(values, (before, after), value=torch.inf).unfold(1, before + after + 1, 1).amin(2)


@forward_kernel("cuda")
def mean_over_time(values: Tensor, weights: Tensor) -> Tensor:
    """``(batch, 1, channels)``, and 0 where the weights are all 0."""
    weights = weights.to(values.dtype)[:, None]
    total = weights.sum(2, keepdim=True)
    return weights @ values / torch.where(total > 0, total, 1)


@forward_kernel("cuda")
def quantile_over_time(values: Tensor, keep: Tensor, quantile: float) -> Tensor:
    """``(batch, 1, channels)``: the lower quantile of the kept steps, and 0 if there is none."""
    count = keep.sum(1)[:, None, None]
    ordered = ascending(torch.where(keep[..., None], values, torch.inf).mT).mT
    rank = ((count - 1).clamp_min(0) * quantile).long()
    return torch.where(count > 0, ordered.gather(1, rank.expand(-1, 1, values.shape[2])), 0)


@forward_kernel("cuda")
def sum_of_nearby(values: Tensor, known: Tensor, ranks: Tensor, count: int, span: int) -> Tensor:
    """The sum of ``count`` known steps on each step's nearer side, and as a last channel how many.

    ``known`` is 0 or 1, and ``ranks`` is its running sum. With a ``span`` other than 0, only so
    many past steps are looked at.
    """
    weighted = torch.cat([values * known[..., None], known[..., None]], -1)
    # A quiet stretch is a small difference between two large running sums.
    sums = pad(in_float64(weighted).cumsum(1), (0, 0, 1, 0))
    counts, total = pad(ranks, (1, 0)), ranks[:, -1:]

    def past(rank: Tensor) -> Tensor:
        """The index just after the known step of each rank, counting from 1."""
        return torch.searchsorted(counts, rank.clamp_min(0).minimum(total))

    here, steps = past(ranks), torch.arange(1, known.shape[1] + 1, device=known.device)
    start, stop = past(ranks - count), here
    if span:
        start = start.maximum(steps - span).minimum(stop)
    else:
        ahead = (ranks == 0) | ((past(ranks + 1) - steps < steps - here) & (ranks < total))
        start, stop = torch.where(ahead, here, start), torch.where(ahead, past(ranks + count), stop)
    ends = (end.to(sums.device)[..., None].expand_as(weighted) for end in (stop, start))
    return (sums.gather(1, next(ends)) - sums.gather(1, next(ends))).to(values)
