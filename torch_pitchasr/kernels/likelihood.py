"""Log likelihoods of diagonal Gaussian mixtures when part of the data is missing."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_pitchasr.kernels.constants import MIN_EVIDENCE, MIN_SPAN
from torch_pitchasr.kernels.dispatch import fused_or, gradients_of, operator

_BLOCK_ELEMENTS = 1 << 21


class Operands(NamedTuple):
    """The tensors that every implementation takes, as a list in this order."""

    features: Tensor
    mask: Tensor
    lengths: Tensor
    means: Tensor
    variances: Tensor
    log_weights: Tensor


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
    given = [features, mask.to(features.dtype), lengths.to(features.device), *model]
    return fused_or(_mixture_scores, definition, features, given, needed, floor, n_bounded)


def definition(given: list[Tensor], needed: Tensor | None, floor: float, n_bounded: int) -> Tensor:
    """The tensor definition, on a few frames at a time so that memory stays bounded."""
    features, mask, lengths, means, variances, log_weights = Operands(*given)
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


@operator("likelihood.forward")
def _mixture_scores(
    given: list[Tensor], needed: Tensor | None, floor: float, n_bounded: int
) -> Tensor:
    operands = Operands(*given)
    return operands.features.new_empty(*operands.features.shape[:2], operands.means.shape[0])


@operator("likelihood.backward")
def _mixture_scores_backward(
    given: list[Tensor], grad: Tensor, out: Tensor, floor: float, n_bounded: int
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in given if tensor.is_floating_point()]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    given, needed, *ctx.bounds = inputs
    ctx.save_for_backward(output, needed, *given)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Any, ...]:
    out, needed, *given = ctx.saved_tensors
    if needed is not None:
        grad = torch.where(needed, grad, 0)
    features, mask, *model = fused_or(
        lambda: _mixture_scores_backward(given, grad, out, *ctx.bounds),
        lambda: gradients_of(definition, (given, None, *ctx.bounds), grad),
        grad,
    )
    return [features, mask, None, *model], None, None, None


torch.library.register_autograd(_mixture_scores, _differentiate, setup_context=_save)
