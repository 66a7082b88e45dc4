"""Noise under the speech, from the frames that hold none (thesis 6.44)."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import masked_quantile
from torch_pitchasr.dsp.timeline import Timeline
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
    return extrapolated_in(Timeline(None, memory), spectrum, known, audible, context)


def extrapolated_in(
    time: Timeline, spectrum: Tensor, known: Tensor, audible: Tensor, context: int
) -> Tensor:
    known = known.to(spectrum.dtype) * audible
    if time.memory is None:
        nearby = sum_of_nearby(spectrum, known, (known > 0.5).cumsum(1), context, 0)
        fallback = masked_quantile(spectrum, audible, FALLBACK_QUANTILE)
    else:
        past, was_known = (
            time.around("past", spectrum, time.memory),
            time.around("known", known, time.memory),
        )
        nearby = sum_of_nearby(past, was_known, (was_known > 0.5).cumsum(1), context, time.memory)
        nearby, fallback = nearby[:, time.memory :], time.mean("mean", spectrum, audible)
    total, count = nearby[..., :-1], nearby[..., -1:]
    estimate = torch.where(count > 0.5, total / count.clamp_min(0.5), fallback)
    return torch.lerp(estimate, spectrum, known[..., None])
