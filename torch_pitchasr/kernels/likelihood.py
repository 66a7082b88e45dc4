"""Log likelihoods of diagonal Gaussian mixtures when part of the data is missing."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_pitchasr.kernels.constants import MIN_EVIDENCE, MIN_SPAN
from torch_pitchasr.kernels.dispatch import fused_or, gradients_of, launch, operator

_BLOCK_ELEMENTS = 1 << 21


def mixture_log_likelihood(
    features: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    mask: Tensor | None = None,
    *,
    floor: float = 0.0,
    n_bounded: int = 0,
    lengths: Tensor | None = None,
    needed: Tensor | None = None,
) -> Tensor:
    """Score every frame under every state's mixture.

    With ``w`` the mask, each of the first ``n_bounded`` channels contributes::

        w * pdf(x) + (1 - w) * (cdf(x) - cdf(floor)) / (x - floor)

    and each later channel ``pdf(x) ** w``. No mask gives the plain likelihood, a mask of zeros
    and ones the bounded marginal, and anything between the soft one. A bounded channel's mask
    gets no gradient where it is exactly 1, because that gradient has no upper limit.

    Args:
        features: ``(batch, frames, channels)``.
        means, variances: ``(states, mixtures, channels)``.
        log_weights: ``(states, mixtures)``; ``-inf`` marks an absent component.
        mask: Reliabilities in [0, 1], shaped like ``features``.
        floor: The least value that a bounded channel can take.
        lengths: ``(batch,)``. Frames past them score 0.
        needed: Boolean, broadcast to the result. Where it is false the score is 0, at no cost.

    Returns:
        ``(batch, frames, states)``.
    """
    batch, frames, _ = features.shape
    if mask is None:
        mask, n_bounded = torch.ones_like(features), 0
    if lengths is None:
        lengths = torch.full((batch,), frames, device=features.device)
    if needed is not None:
        needed = needed.expand(batch, frames, len(means))
    model = (tensor.to(features.dtype) for tensor in (means, variances, log_weights))
    inputs = needed, features, mask.to(features.dtype), lengths, *model, floor, n_bounded
    return fused_or(_mixture_scores, definition, features, *inputs)


def definition(
    needed: Tensor | None,
    features: Tensor,
    mask: Tensor,
    lengths: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    floor: float,
    n_bounded: int,
) -> Tensor:
    """The tensor definition, on a few frames at a time so that memory stays bounded."""
    keep = (torch.arange(features.shape[1], device=lengths.device) < lengths[:, None])[..., None]
    step = max(1, _BLOCK_ELEMENTS // means.numel())
    blocks = [torch.where(keep, x, 0).flatten(0, 1).split(step) for x in (features, mask)]
    model = means, variances, log_weights, floor, n_bounded
    scores = [
        checkpoint(_score_frames, x, w, *model, use_reentrant=False, preserve_rng_state=False)
        for x, w in zip(*blocks, strict=True)
    ]
    keep = keep if needed is None else keep & needed
    return torch.where(keep, torch.cat(scores).unflatten(0, features.shape[:2]), 0)


def _score_frames(
    features: Tensor,
    mask: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    floor: float,
    n_bounded: int,
) -> Tensor:
    x, w = features[:, None, None], mask[:, None, None]
    scale = variances.rsqrt()
    z = (x - means) * scale
    log_density = (scale / math.sqrt(2 * math.pi)).log() - z.square() / 2
    unbounded = (w * log_density)[..., n_bounded:].sum(-1)

    x, w, z, scale, means, log_density = (
        tensor[..., :n_bounded] for tensor in (x, w, z, scale, means, log_density)
    )
    floor_z = (floor - means) * scale
    # Under the mean, density and mass can both underflow: take their common factor outside.
    factor = torch.where(z < 0, z.square() / 2, 0)
    beyond, beyond_floor = _tail(z, factor), _tail(floor_z, factor)
    above_floor = torch.where(floor_z < 0, 1 - beyond_floor, beyond_floor)
    mass = torch.where(z < 0, beyond - beyond_floor, above_floor - beyond)
    span = x - floor
    evidence = w * (log_density + factor).exp() + (1 - w) * mass / span.clamp_min(MIN_SPAN)
    soft = evidence.clamp_min(MIN_EVIDENCE).log() - factor
    bounded = torch.where((w >= 1) | (span < MIN_SPAN), log_density, soft).sum(-1)
    return torch.logsumexp(bounded + unbounded + log_weights, -1)


def _tail(z: Tensor, factor: Tensor) -> Tensor:
    """The standard normal's mass beyond ``|z|``, times ``exp(factor)``."""
    distance = torch.where(z < 0, -z, z)
    decay = (factor - z.square() / 2).clamp_max(1).exp()
    return torch.special.erfcx(distance / math.sqrt(2)) / 2 * decay


@operator
def _mixture_scores(
    needed: Tensor | None,
    features: Tensor,
    mask: Tensor,
    lengths: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    floor: float,
    n_bounded: int,
) -> Tensor:
    inputs = features, mask, lengths, means, variances, log_weights, floor, n_bounded
    return launch("likelihood.forward", features, needed, *inputs)


@operator
def _mixture_scores_backward(
    grad: Tensor,
    out: Tensor,
    features: Tensor,
    mask: Tensor,
    lengths: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    floor: float,
    n_bounded: int,
) -> list[Tensor]:
    inputs = features, mask, lengths, means, variances, log_weights, floor, n_bounded
    return launch("likelihood.backward", features, grad, out, *inputs)


@torch.library.register_fake(_mixture_scores)
def _(_needed: Any, features: Tensor, _mask: Any, _lengths: Any, means: Tensor, *_: Any) -> Tensor:
    return features.new_empty(*features.shape[:2], means.shape[0])


@torch.library.register_fake(_mixture_scores_backward)
def _(_grad: Any, _out: Any, features: Tensor, mask: Tensor, _: Any, *model: Any) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in (features, mask, *model[:3])]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(output, *inputs[:-2])
    ctx.bounds = inputs[-2:]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    out, needed, *inputs = ctx.saved_tensors
    if needed is not None:
        grad = torch.where(needed, grad, 0)
    features, mask, *model = fused_or(
        lambda *inputs: _mixture_scores_backward(grad, out, *inputs),
        lambda *inputs: gradients_of(definition, (None, *inputs), grad),
        grad,
        *inputs,
        *ctx.bounds,
    )
    return None, features, mask, None, *model, None, None


torch.library.register_autograd(_mixture_scores, _differentiate, setup_context=_save)
