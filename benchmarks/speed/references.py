"""The likelihood as first written, and our HMM as hmmlearn's."""

import math

import torch
from hmmlearn.hmm import GMMHMM
from torch import Tensor

from torch_pitchasr.hmm.model import HMM


def eager_likelihood(
    x: Tensor, w: Tensor, means: Tensor, variances: Tensor, log_weights: Tensor, floor: float
) -> Tensor:
    """The soft missing-data formula as one would first write it, for ``(frames, channels)``."""
    x, w, deviation = x[:, None, None], w[:, None, None], variances.sqrt()
    z = (x - means) / deviation
    density = torch.exp(-0.5 * z * z) / (deviation * math.sqrt(2 * math.pi))
    # erfc, because 1 + erf loses the lower tail in float32.
    mass = (
        torch.erfc(-z / math.sqrt(2)) - torch.erfc((means - floor) / deviation / math.sqrt(2))
    ) / 2
    evidence = w * density + (1 - w) * mass / (x - floor)
    return (evidence.clamp_min(1e-37).log().sum(-1) + log_weights).logsumexp(-1)


@torch.no_grad()
def loop_matrix(hmm: HMM) -> tuple[Tensor, Tensor]:
    """The word loop's transitions between states and its start, without its null nodes."""
    weights, sources, targets, _, states = (
        x[0].cpu() for x in hmm.word_loop().weighted(hmm.log_transitions, 0)
    )
    arcs = torch.zeros(len(states), len(states)).double()
    arcs.index_put_((sources, targets), weights.exp().double(), accumulate=True)
    arcs = torch.linalg.solve(torch.eye(len(arcs)) - arcs * (states < 0), arcs).clamp_min(0)
    emits = (states[:, None] == torch.arange(hmm.n_states)).double()
    return tuple(x / x.sum(-1, keepdim=True) for x in (emits.T @ arcs @ emits, arcs[0] @ emits))


@torch.no_grad()
def hmmlearn_model(hmm: HMM) -> GMMHMM:
    """The same Gaussians, with the word loop as a dense matrix over the states."""
    (transitions, start), size = loop_matrix(hmm), hmm.n_states
    mixtures = {name: value.cpu().double() for name, value in hmm.mixtures[0].state_dict().items()}
    peer = GMMHMM(size, n_mix=mixtures["means"].shape[1], n_iter=1, init_params="")
    peer._init = lambda *_: None  # Its k-means start runs even when no parameter is to be set.
    peer.n_features = mixtures["means"].shape[2]
    peer.startprob_, peer.transmat_ = start.numpy(), transitions.numpy()
    peer.weights_, peer.means_ = (
        mixtures["log_weights"].softmax(-1).numpy(),
        mixtures["means"].numpy(),
    )
    peer.covars_ = mixtures["log_variances"].exp().numpy()
    peer._init_covar_priors()
    peer._fix_priors_shape()
    return peer
