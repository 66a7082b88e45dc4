"""Baum-Welch: accumulate statistics over batches, then update.

By Fisher's identity the gradient of the log likelihood is the expected gradient of the complete
data's, and for these parameters that is the set of sufficient statistics: counts for log weights
and log transitions, and moments about the current mean for the Gaussians. So the E-step is one
backward pass, and with a mask it fills in each unreliable value's truncated distribution.
"""

import math

import torch
from torch import Tensor

from torch_pitchasr.hmm.mixtures import GaussianMixtures
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.search.graphs import Graph

Statistics = dict[str, Tensor]
"""One tensor for each of the model's parameters. Statistics of batches add up."""

_MIN_OCCUPANCY = 1e-3
_MIN_PROBABILITY = 1e-5
_SPLIT_DEVIATIONS = 0.2
_PRIOR_FRAMES = 5


def expected_statistics(
    hmm: HMM, features: Tensor, lengths: Tensor, graph: Graph, mask: Tensor | None = None
) -> tuple[Tensor, Statistics]:
    """The E-step. Returns each item's log likelihood, and statistics of the items that fit."""
    names, parameters = zip(*hmm.named_parameters(), strict=True)
    with torch.enable_grad():
        scores = hmm(features, lengths, mask, needed=graph.uses(hmm.n_states))
        total = hmm.log_probability(scores, lengths, graph)
        gradients = torch.autograd.grad(total, parameters, torch.ones_like(total))
    return total.detach(), dict(zip(names, gradients, strict=True))


def aligned_statistics(
    hmm: HMM, features: Tensor, lengths: Tensor, states: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Statistics]:
    """The E-step of the mixtures alone, when the ``(batch, frames)`` states are given."""
    names, parameters = zip(*hmm.mixtures.named_parameters("mixtures"), strict=True)
    occupied = states[..., None] == torch.arange(hmm.n_states, device=states.device)
    with torch.enable_grad():
        scores = hmm(features, lengths, mask, needed=occupied)
        gradients = torch.autograd.grad(scores, parameters, occupied.to(scores.dtype))
    return scores.detach().sum((1, 2)), dict(zip(names, gradients, strict=True))


@torch.no_grad()
def flat_start(hmm: HMM, mean: Tensor, variance: Tensor) -> None:
    """Give every state the mean and variance of all the data."""
    for mixtures, means, variances in zip(
        hmm.stream_mixtures(), hmm.by_stream(mean), hmm.by_stream(variance), strict=True
    ):
        mixtures.means.copy_(means)
        mixtures.log_variances.copy_(variances.log())


@torch.no_grad()
def update(
    hmm: HMM, statistics: Statistics, variance_floor: Tensor, prior: Tensor | None = None
) -> None:
    """The M-step. What saw no data stays as it is.

    ``variance_floor`` is ``(channels,)``, and so is the ``prior``: a variance that counts as much
    as a few frames, which keeps a Gaussian of few frames from fitting only those.
    """
    if "log_transitions" in statistics:
        _normalize(hmm.log_transitions, statistics["log_transitions"])
    floors = hmm.by_stream(variance_floor)
    priors = None if prior is None else hmm.by_stream(prior)
    for index, (mixtures, floor) in enumerate(zip(hmm.stream_mixtures(), floors, strict=True)):
        names = "log_weights", "means", "log_variances"
        counts, by_mean, by_log_variance = (statistics[f"mixtures.{index}.{n}"] for n in names)
        _update_gaussians(mixtures, counts, by_mean, by_log_variance, floor)
        if priors is not None:
            share = torch.where(
                counts > _MIN_OCCUPANCY,
                _PRIOR_FRAMES / (_PRIOR_FRAMES + counts / hmm.streams[index].weight),
                0,
            )
            mixtures.log_variances.exp_().lerp_(priors[index], share[..., None]).log_()
        _normalize(mixtures.log_weights, counts)


def _update_gaussians(
    mixtures: GaussianMixtures,
    counts: Tensor,
    by_mean: Tensor,
    by_log_variance: Tensor,
    floor: Tensor,
) -> None:
    """Move each Gaussian to the moments that its gradients imply for ``counts`` frames."""
    step = torch.where(counts > _MIN_OCCUPANCY, 1 / counts, 0)[..., None]
    variances = mixtures.log_variances.exp()
    shift = variances * by_mean * step
    variances = variances * (1 + 2 * by_log_variance * step) - shift.square()
    mixtures.means.add_(shift)
    mixtures.log_variances.copy_(variances.maximum(floor).log())


def _normalize(log_probabilities: Tensor, counts: Tensor) -> None:
    """Set rows to their relative counts. What was possible stays possible."""
    totals = counts.sum(-1, keepdim=True)
    shares = (counts / totals).clamp_min(_MIN_PROBABILITY) * log_probabilities.isfinite()
    estimate = (shares / shares.sum(-1, keepdim=True)).log()
    log_probabilities.copy_(torch.where(totals > _MIN_OCCUPANCY, estimate, log_probabilities))


@torch.no_grad()
def split_mixtures(mixtures: GaussianMixtures, targets: Tensor) -> None:
    """Halve each state's heaviest component until it has ``targets[state]`` of them."""
    room = mixtures.log_weights.shape[1]
    for _ in range(room - 1):
        present = mixtures.log_weights.isfinite()
        states = (present.sum(1) < targets.clamp_max(room)).nonzero()[:, 0]
        parent = states, mixtures.log_weights[states].argmax(1)
        child = states, present[states].int().argmin(1)
        nudge = _SPLIT_DEVIATIONS * (mixtures.log_variances[parent] / 2).exp()
        mixtures.log_weights[parent] -= math.log(2)
        mixtures.log_weights[child] = mixtures.log_weights[parent]
        mixtures.log_variances[child] = mixtures.log_variances[parent]
        mixtures.means[child] = mixtures.means[parent] + nudge
        mixtures.means[parent] -= nudge
