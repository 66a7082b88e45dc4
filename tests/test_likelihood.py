import math

import numpy as np
import pytest
import torch
from scipy.special import log_ndtr, logsumexp
from scipy.stats import norm
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.agreement import assert_agree
from torch_pitchasr.kernels import likelihood
from torch_pitchasr.kernels.checks import FLOOR, doubled, likelihood_operands
from torch_pitchasr.kernels.dispatch import gradients_of
from torch_pitchasr.kernels.likelihood import mixture_log_likelihood


def likelihood_inputs(*sizes, n_bounded=4, **named):
    return [*likelihood_operands(*sizes, **named), FLOOR, n_bounded]


def score(features, mask, lengths, means, variances, log_weights, floor, n_bounded, needed=None):
    options = {"floor": floor, "n_bounded": n_bounded, "lengths": lengths, "needed": needed}
    return mixture_log_likelihood(features, means, variances, log_weights, mask, **options)


def test_definition_is_the_published_formula():
    x, w = np.random.default_rng(0).uniform((-2, 0), (8, 1), (6, 2)).T
    _, _, _, means, variances, log_weights, *_ = doubled(likelihood_inputs(channels=6))
    pdf = norm(means.numpy(), variances.sqrt().numpy())
    soft = w * pdf.pdf(x) + (1 - w) * (pdf.cdf(x) - pdf.cdf(FLOOR)) / (x - FLOOR)
    channels = np.log(soft[..., :4]).sum(-1) + (w * pdf.logpdf(x))[..., 4:].sum(-1)
    frame = [torch.tensor(v)[None, None] for v in (x, w)]
    ours = score(*frame, None, means, variances, log_weights, FLOOR, 4)
    np.testing.assert_allclose(ours[0, 0], logsumexp(channels + log_weights.numpy(), -1), 1e-9)


@pytest.mark.parametrize("n_bounded", [0, 4, 7])
@pytest.mark.parametrize("pruned", [False, True])
def test_kernel_and_its_gradients_equal_the_definition(device, n_bounded, pruned):
    inputs = likelihood_inputs(n_bounded=n_bounded)
    needed = torch.rand(3, 70, 5) < 0.4 if pruned else None
    placed = [v.to(device) if torch.is_tensor(v) else v for v in (*inputs, needed)]
    assert_close(
        score(*placed).cpu().double(), score(*doubled(inputs), needed), rtol=2e-5, atol=1e-4
    )
    grad = torch.randn(3, 70, 5)
    expected = gradients_of(score, [*doubled(inputs), needed], grad.double())
    assert_agree(gradients_of(score, placed, grad.to(device)), expected, 1e-3)


def test_threads_share_the_work_without_changing_it():
    inputs, threads, results = likelihood_inputs(frames=200), torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append([score(*inputs), *gradients_of(score, inputs, torch.ones(3, 200, 5))])
    torch.set_num_threads(threads)
    assert_agree(*results, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_all_ones_mask_gives_the_plain_likelihood(dtype):
    features, _, _, means, variances, log_weights, *_ = likelihood_inputs()
    densities = torch.distributions.Normal(means, variances.sqrt()).log_prob(
        features[:, :, None, None]
    )
    plain = (densities.sum(-1) + log_weights).logsumexp(-1).to(dtype)
    for mask in (None, torch.ones_like(features)):
        ours = score(features.to(dtype), mask, None, means, variances, log_weights, FLOOR, 4)
        assert_close(ours, plain, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bounded_term_far_in_the_tail_and_at_the_floor(dtype):
    x = torch.tensor([0.0, FLOOR + 0.011, FLOOR + 1e-5, FLOOR], dtype=dtype).view(1, 4, 1)
    model = (
        torch.tensor([30.0, -2.0]).view(2, 1, 1),
        torch.tensor([0.01, 1]).view(2, 1, 1),
        torch.zeros(2, 1),
    )
    inputs = x, torch.zeros_like(x), None, *model, FLOOR, 1
    scores = score(*inputs)[0]
    assert scores[0, 0].item() == pytest.approx(log_ndtr(-300) - math.log(-FLOOR), rel=1e-6)
    assert scores[1:, 1].tolist() == pytest.approx([norm(-2).logpdf(FLOOR)] * 3, abs=5e-3)
    assert all(
        g.isfinite().all() for g in gradients_of(score, inputs, torch.ones_like(scores[None]))
    )


def test_gradcheck():
    features, _, _, means, variances, log_weights, *_ = doubled(likelihood_inputs(3, 2, 2, 3))
    inputs = (
        features.clamp(-2, 9),
        0.1 + 0.8 * torch.rand_like(features),
        means,
        variances,
        log_weights.clamp_min(-3),
    )
    assert torch.autograd.gradcheck(
        lambda x, w, *model: score(x, w, None, *model, FLOOR, 2),
        [v.requires_grad_() for v in inputs],
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_memory_does_not_grow_as_frames_by_components_by_channels(dtype, monkeypatch):
    monkeypatch.setattr(likelihood, "_BLOCK_ELEMENTS", 20_000)
    inputs = [
        v.to(dtype) if torch.is_tensor(v) and v.is_floating_point() else v
        for v in likelihood_inputs(100, 10, 8, 20)
    ]
    sizes, saved = [], []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
            result = function(*arguments, **(keywords or {}))
            sizes.append(result.numel() if torch.is_tensor(result) else 0)
            return result

    with (
        Watch(),
        torch.autograd.graph.saved_tensors_hooks(
            lambda t: saved.append(t.numel()) or t, lambda t: t
        ),
    ):
        gradients_of(score, inputs, torch.ones(3, 100, 10, dtype=dtype))
    full = 300 * 10 * 8 * 20
    assert max(sizes) < full / 20
    assert sum(saved) < full / 2


def test_operator_is_registered_correctly():
    inputs = [
        v.requires_grad_() if torch.is_tensor(v) and v.is_floating_point() else v
        for v in likelihood_inputs()
    ]
    report = torch.library.opcheck(
        torch.ops.torch_pitchasr.mixture_scores.default, (inputs[:6], None, *inputs[6:])
    )
    assert set(report.values()) == {"SUCCESS"}
