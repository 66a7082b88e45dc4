"""Noise under the speech, from the frames that hold none (thesis 6.44)."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.memory import looking_back
from torch_pitchasr.dsp.padding import masked_quantile, valid_steps, weighted_mean
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.sequences import sum_of_nearby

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

    def nearby_known(spectrum: Tensor, known: Tensor) -> Tensor:
        return sum_of_nearby(spectrum, known, (known > 0.5).cumsum(1), context, memory or 0)

    if memory is None:
        nearby = nearby_known(spectrum, known)
        fallback = masked_quantile(spectrum, audible, FALLBACK_QUANTILE)
    else:
        nearby = looking_back(nearby_known, memory, spectrum, known)
        fallback = weighted_mean(spectrum, audible, memory)
    total, count = nearby[..., :-1], nearby[..., -1:]
    estimate = torch.where(count > 0.5, total / count.clamp_min(0.5), fallback)
    return torch.lerp(estimate, spectrum, known[..., None])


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
