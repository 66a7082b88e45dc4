"""Noise under the speech, from the frames that hold none (thesis 6.44)."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.memory import looking_back
from torch_pitchasr.dsp.padding import masked_quantile, take_steps, weighted_mean

FALLBACK_QUANTILE = 0.1


def extrapolate_noise(
    spectrum: Tensor,
    known: Tensor,
    audible: Tensor,
    context: int = 10,
    memory: int | None = None,
) -> Tensor:
    """Keep the known frames, and give each other frame the mean of those on its nearer side.

    Args:
        spectrum: Magnitudes, ``(batch, frames, channels)``.
        known: ``(batch, frames)``, 1 where a frame holds only noise and 0 elsewhere.
        audible: ``(batch, frames)``. Only these frames can be known. When none is, the estimate is
            a low quantile of them.
        context: How many known frames to average.
        memory: Be causal: use only the known ones among so many past frames, or else all of those.
    """
    known = known.to(spectrum.dtype) * audible
    if memory is None:
        nearby = _nearby_known(spectrum, known, context, None)
        fallback = masked_quantile(spectrum, audible, FALLBACK_QUANTILE)
    else:
        nearby = looking_back(
            partial(_nearby_known, context=context, span=memory), memory, spectrum, known
        )
        fallback = weighted_mean(spectrum, audible, memory)
    total, count = nearby[..., :-1], nearby[..., -1:]
    estimate = torch.where(count > 0.5, total / count.clamp_min(0.5), fallback)
    return torch.lerp(estimate, spectrum, known[..., None])


def _nearby_known(spectrum: Tensor, known: Tensor, context: int, span: int | None) -> Tensor:
    """The sum of each frame's ``context`` known frames, with their count as one more channel."""
    weighted = torch.cat([spectrum * known[..., None], known[..., None]], -1)
    # Float64, because a quiet stretch is a small difference between two large running sums.
    sums = pad(weighted.double().cumsum(1), (0, 0, 1, 0))
    counts = pad((known > 0.5).long().cumsum(1), (1, 0))
    rank, total = counts[:, 1:], counts[:, -1:]

    def past(ranks: Tensor) -> Tensor:
        """The index just after the known frame of each rank, counting from 1."""
        return torch.searchsorted(counts, ranks.clamp_min(0).minimum(total))

    here, frames = past(rank), torch.arange(1, known.shape[1] + 1, device=known.device)
    start, stop = past(rank - context), here
    if span is None:
        ahead = (rank == 0) | ((past(rank + 1) - frames < frames - here) & (rank < total))
        start, stop = (
            torch.where(ahead, here, start),
            torch.where(ahead, past(rank + context), stop),
        )
    else:
        start = start.maximum(frames - span).minimum(stop)
    return (take_steps(sums, stop) - take_steps(sums, start)).to(spectrum.dtype)


class NoiseExtrapolation(nn.Module):
    def __init__(self, context: int = 10) -> None:
        super().__init__()
        self.context = context

    def forward(
        self, spectrum: Tensor, known: Tensor, audible: Tensor, memory: int | None = None
    ) -> Tensor:
        return extrapolate_noise(spectrum, known, audible, self.context, memory)
