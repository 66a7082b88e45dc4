"""Noise under the speech, from the frames that hold none (thesis 6.44)."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.memory import looking_back
from torch_pitchasr.dsp.padding import masked_quantile, take_steps, valid_steps, weighted_mean
from torch_pitchasr.dsp.stage import Stage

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


class NoiseExtrapolation(Stage):
    """Each frame's noise as the mean of ``context`` known frames on its nearer side.

    ``spectrum`` is ``(batch, frames, channels)``, and ``known`` and ``audible`` are
    ``(batch, frames)``. With ``memory``, only so many past frames are used.

    >>> spectrum, known = torch.tensor([[[1.0], [3], [9], [9]]]), torch.tensor([[1, 1, 0, 0]])
    >>> NoiseExtrapolation(2)(spectrum, known).flatten()
    tensor([1., 3., 2., 2.])
    """

    def __init__(self, context: int = 10, memory: int | None = None) -> None:
        super().__init__()
        self.context, self.memory = context, memory

    def forward(self, spectrum: Tensor, known: Tensor, audible: Tensor | None = None) -> Tensor:
        audible = valid_steps(spectrum, None) if audible is None else audible
        return extrapolate_noise(spectrum, known, audible, self.context, self.memory)
