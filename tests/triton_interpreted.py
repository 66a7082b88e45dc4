"""Run by test_triton.py in a process of its own, since the interpreter is chosen at import."""

import math

import pytest
import torch

from tests.kernel_cases import assert_agree, doubled, likelihood_inputs, random_trellis
from torch_pitchasr.kernels import likelihood, trellis
from torch_pitchasr.kernels.cuda import likelihood as cuda_likelihood
from torch_pitchasr.kernels.cuda import trellis as cuda_trellis
from torch_pitchasr.kernels.dispatch import gradients_of
from torch_pitchasr.pitch.smoothing import pitch_trellis


@pytest.mark.parametrize("pruned", [False, True])
def test_likelihood(pruned):
    inputs = likelihood_inputs(frames=37, states=35, mixtures=2, channels=3, n_bounded=2)
    needed = torch.rand(3, 37, 35) < 0.4 if pruned else None
    out = cuda_likelihood.forward(needed, *inputs)
    torch.testing.assert_close(
        out.double(), likelihood.definition(needed, *doubled(inputs)), rtol=2e-5, atol=1e-4
    )
    grad = torch.randn_like(out) * (1 if needed is None else needed)
    expected = gradients_of(likelihood.definition, (needed, *doubled(inputs)), grad.double())
    assert_agree(cuda_likelihood.backward(grad, out, *inputs), expected, 1e-3)


@pytest.mark.parametrize("kind", ["shared", "one each", "pitch"])
def test_trellis(kind):
    graph = (
        pitch_trellis(40, 2, 0.2, 1.0)
        if kind == "pitch"
        else random_trellis(1 if kind == "shared" else 4, 11, 3, 41)
    )
    if kind == "one each":
        graph.final[2, :-1] = -math.inf
    scores, lengths = 3 * torch.randn(4, 9, 41), torch.tensor([9, 0, 5, 1])
    inputs = doubled([scores, lengths, *graph])
    assert_agree(
        cuda_trellis.best_path(scores, lengths, graph), trellis.viterbi_definition(*inputs)
    )
    totals, alphas = cuda_trellis.all_paths(scores, lengths, graph)
    assert_agree([totals], [trellis.forward_definition(*inputs)])
    expected = gradients_of(trellis.forward_definition, inputs, torch.ones(4).double())
    counts = cuda_trellis.posteriors(alphas, scores, lengths, graph)
    assert_agree([c.sum_to_size(e.shape) for c, e in zip(counts, expected, strict=True)], expected)
