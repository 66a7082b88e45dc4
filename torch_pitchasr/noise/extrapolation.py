"""Noise under the speech, from the frames that hold none (thesis 6.44)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.padding import masked_quantile, take_steps

FALLBACK_QUANTILE = 0.1


def extrapolate_noise(
    spectrum: Tensor, known: Tensor, audible: Tensor, context: int = 10, two_sided: bool = False
) -> Tensor:
    """Keep the known frames, and give each other frame the mean of known frames near it.

    Args:
        spectrum: Magnitudes, ``(batch, frames, channels)``.
        known: ``(batch, frames)``, 1 where a frame holds only noise and 0 elsewhere.
        audible: ``(batch, frames)``. Only these frames can be known. When none is, the estimate is
            a low quantile of them.
        context: How many known frames to average on a side.
        two_sided: Blend both sides by nearness. The published rule takes only the nearer side.
    """
    known = known.to(spectrum.dtype) * audible
    # Float64, because a quiet stretch is a small difference between two large running sums.
    weighted = torch.cat([spectrum * known[..., None], known[..., None]], -1)
    sums = pad(weighted.double().cumsum(1), (0, 0, 1, 0))
    counts = pad((known > 0.5).long().cumsum(1), (1, 0))
    rank, total = counts[:, 1:], counts[:, -1:]

    def past(ranks: Tensor) -> Tensor:
        """The index just after the known frame of each rank, counting from 1."""
        return torch.searchsorted(counts, ranks.clamp_min(0).minimum(total))

    def mean(start: Tensor, stop: Tensor) -> Tensor:
        window = (take_steps(sums, stop) - take_steps(sums, start)).to(spectrum.dtype)
        return window[..., :-1] / window[..., -1:].clamp_min(0.5)

    here, frames = past(rank), torch.arange(1, known.shape[1] + 1, device=known.device)
    behind, ahead = frames - here, past(rank + 1) - frames
    forward_share = behind / (behind + ahead).clamp_min(1) if two_sided else ahead < behind
    forward_share = torch.where(rank == 0, 1, torch.where(rank == total, 0, forward_share))
    sides = mean(past(rank - context), here), mean(here, past(rank + context))
    estimate = torch.lerp(*sides, forward_share.to(spectrum.dtype)[..., None])
    fallback = masked_quantile(spectrum, audible, FALLBACK_QUANTILE)
    estimate = torch.where(total[..., None] > 0, estimate, fallback)
    return torch.lerp(estimate, spectrum, known[..., None])


class NoiseExtrapolation(nn.Module):
    def __init__(self, context: int = 10, two_sided: bool = False) -> None:
        super().__init__()
        self.context = context
        self.two_sided = two_sided

    def forward(self, spectrum: Tensor, known: Tensor, audible: Tensor) -> Tensor:
        return extrapolate_noise(spectrum, known, audible, self.context, self.two_sided)
