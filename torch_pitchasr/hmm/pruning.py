"""Beam pruning of the likelihoods, which are most of the cost of decoding."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import extend_edges
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.kernels.constants import MIN_POSTERIOR
from torch_pitchasr.search.graphs import Graph

_STRIDE, _SHORTLIST_BEAM = 4, 6.0


@torch.no_grad()
def pruned_scores(
    hmm: HMM, features: Tensor, lengths: Tensor, mask: Tensor | None, beam: float, graph: Graph
) -> Tensor:
    """State scores that are exact on the paths within about ``beam`` of the best.

    Every fourth frame is scored in full and the rest are interpolated. A forward-backward pass
    over that estimate finds the likely paths, and only their states are scored exactly. The beam
    has to be on paths: where the mask is low, all states score alike. Nothing is cut off, so a
    path always survives.
    """
    frames, anchors = features.shape[1], (lengths + _STRIDE - 1) // _STRIDE
    coarse = hmm(features[:, ::_STRIDE], anchors, None if mask is None else mask[:, ::_STRIDE])
    following = extend_edges(coarse, anchors, 0, 1)[:, 1:]
    progress = torch.arange(_STRIDE, device=coarse.device).to(coarse)[:, None] / _STRIDE
    estimate = torch.lerp(coarse[:, :, None], following[:, :, None], progress)
    estimate = estimate.flatten(1, 2)[:, :frames]

    # At this scale, the posterior of a path one beam under the best is the least that counts.
    scale = -math.log(MIN_POSTERIOR) / beam
    with torch.inference_mode(False), torch.enable_grad():
        scaled = (scale * estimate).requires_grad_()
        totals = hmm.log_probability(scaled, lengths.clone(), graph, scale)
        (posteriors,) = torch.autograd.grad(totals, scaled, torch.ones_like(totals))
    needed = posteriors >= MIN_POSTERIOR
    needed[:, ::_STRIDE] = False
    return torch.where(needed, hmm(features, lengths, mask, needed), estimate)


def shortlisted_scores(
    hmm: HMM, features: Tensor, lengths: Tensor, mask: Tensor | None, needed: Tensor
) -> dict[int, Tensor]:
    """Each stream's scores. The mixtures score only the network's favourites among ``needed``.

    The other states get the lowest score on their frame's shortlist.
    """
    network = hmm.neural_stream
    assert network is not None
    neural = hmm.stream_scores(features, lengths, mask, None, only=[network])[network]
    open_scores = neural.where(needed, -math.inf)
    near = open_scores >= open_scores.amax(-1, keepdim=True) - _SHORTLIST_BEAM
    others = [number for number in range(len(hmm.streams)) if number != network]
    streams = hmm.stream_scores(features, lengths, mask, near, only=others)
    for number, scores in streams.items():
        lowest = scores.where(near, math.inf).amin(-1, keepdim=True)
        streams[number] = scores.where(near, lowest)
    return streams | {network: neural}
