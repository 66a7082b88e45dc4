"""Inputs that the CPU and Triton kernels are both checked on."""

import math

import torch
from torch.testing import assert_close

from torch_pitchasr.kernels.trellis import Trellis

FLOOR = -2.8


def likelihood_inputs(frames=70, states=5, mixtures=3, channels=7, n_bounded=4):
    """Ragged, with absent components, values on the floor and far in the tails, and hard masks."""
    features = (3 * torch.randn(3, frames, channels) + 2).clamp_min(FLOOR)
    features[0, :2] = 60
    mask = torch.rand_like(features)
    mask[:, ::5], mask[:, 1::7] = 0, 1
    means = (2 * torch.randn(states, mixtures, channels) + 3).clamp_min(FLOOR)
    variances = 0.05 + 2 * torch.rand_like(means)
    log_weights = torch.randn(states, mixtures).log_softmax(-1)
    log_weights[1, 0] = -math.inf
    lengths = torch.tensor([frames, frames // 2, 0])
    return features, mask, lengths, means, variances, log_weights, FLOOR, n_bounded


def random_trellis(graphs, nodes, arcs, states):
    """Some arcs, starts and ends are absent, and nothing reaches the last node."""

    def sparse(*shape):
        return torch.randn(shape).masked_fill(torch.rand(shape) < 0.25, -math.inf)

    weights, initial, final = (
        sparse(graphs, nodes, arcs),
        sparse(graphs, nodes),
        sparse(graphs, nodes),
    )
    weights[:, 0, 0] = initial[:, 0] = final[:, 0] = -1
    weights[:, -1] = initial[:, -1] = -math.inf
    sources = torch.randint(nodes, (graphs, nodes, arcs))
    sources[:, 0, 0] = 0
    return Trellis(torch.randint(states, (graphs, nodes)), sources, weights, initial, final)


def doubled(values):
    return [v.double() if torch.is_tensor(v) and v.is_floating_point() else v for v in values]


def assert_agree(actual, expected, tolerance=1e-4):
    """Each tensor is within ``tolerance`` of the largest value of its counterpart."""
    for ours, theirs in zip(actual, expected, strict=True):
        scale = theirs.nan_to_num(neginf=0).abs().max().item()
        assert_close(ours.cpu().to(theirs.dtype), theirs, rtol=0, atol=tolerance * scale + 1e-6)
