import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tests.kernel_cases import assert_agree, doubled, random_trellis
from torch_pitchasr.kernels import dispatch
from torch_pitchasr.kernels.dispatch import gradients_of
from torch_pitchasr.kernels.trellis import Trellis, forward_score, viterbi


def total(scores, lengths, *graph):
    return forward_score(scores, lengths, Trellis(*graph))


def enumerate_paths(scores, graph, index):
    """The score of every sequence of arcs, with its nodes."""
    states, sources, weights, initial, final = (part[index].tolist() for part in graph)
    paths = [(initial[n] + scores[0][states[n]], (n,)) for n in range(len(states))]
    for frame in scores[1:]:
        paths = [
            (value + weight + frame[states[node]], (*nodes, node))
            for (value, nodes), node in itertools.product(paths, range(len(states)))
            for source, weight in zip(sources[node], weights[node], strict=True)
            if source == nodes[-1]
        ]
    return [(value + final[nodes[-1]], nodes) for value, nodes in paths]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("graphs", [1, 3])
def test_recursions_equal_brute_force(device, dtype, graphs):
    graph, lengths = random_trellis(graphs, 5, 3, 4), torch.tensor([6, 1, 4])
    scores = torch.randn(3, 6, 4, dtype=dtype)
    placed = (
        scores.to(device).requires_grad_(),
        lengths.to(device),
        Trellis(*(p.to(device) for p in graph)),
    )
    totals, (best, nodes) = forward_score(*placed), viterbi(*placed)
    (posteriors,) = torch.autograd.grad(totals.sum(), placed[0])
    for item, length in enumerate(lengths.tolist()):
        paths = enumerate_paths(scores[item, :length].tolist(), graph, item % graphs)
        evidence = sum(math.exp(value) for value, _ in paths)
        assert totals[item].item() == pytest.approx(math.log(evidence), abs=1e-4)
        assert best[item].item() == pytest.approx(max(paths)[0], abs=1e-4)
        assert nodes[item].tolist() == [*max(paths)[1], *[-1] * (6 - length)]
        expected = torch.zeros(6, 4, dtype=dtype)
        for value, path in paths:
            expected[range(length), graph.states[item % graphs, list(path)]] += (
                math.exp(value) / evidence
            )
        assert_close(posteriors[item].cpu(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("graphs", [1, 4])
def test_kernel_gradients_equal_the_definitions(device, graphs):
    inputs = (
        5 * torch.randn(4, 40, 9),
        torch.tensor([40, 0, 17, 1]),
        *random_trellis(graphs, 23, 5, 9),
    )
    placed, grad = [v.to(device) for v in inputs], torch.randn(4)
    assert_agree([total(*placed)], [total(*doubled(inputs))])
    assert_agree(
        gradients_of(total, placed, grad.to(device)),
        gradients_of(total, doubled(inputs), grad.double()),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_item_without_a_path_has_no_words_and_zero_gradient(dtype):
    graph = random_trellis(2, 5, 3, 4)
    graph.final[1, :-1] = -math.inf
    inputs = torch.randn(2, 6, 4, dtype=dtype), torch.tensor([6, 6]), *graph
    best, nodes = viterbi(*inputs[:2], graph)
    assert total(*inputs).isinf().tolist() == best.isinf().tolist() == [False, True]
    assert (nodes[1] == -1).all()
    for gradient in gradients_of(total, inputs, torch.ones(2, dtype=dtype)):
        assert gradient[0].isfinite().all() and gradient[0].any() and not gradient[1].any()


@pytest.mark.skipif(torch.cuda.is_available(), reason="the kernels work on this machine")
def test_a_kernel_that_fails_on_the_gpu_falls_back_with_one_warning(monkeypatch):
    class OnGpu:
        device = torch.device("cuda")
        dtype = torch.float32

    monkeypatch.setattr(dispatch, "_devices_with_kernels", {"cpu", "cuda"})
    with pytest.warns(UserWarning, match="tensor definitions run instead") as caught:
        for _ in range(3):
            fused = lambda: dispatch.launch("trellis.best_path", OnGpu)  # noqa: E731
            assert dispatch.fused_or(fused, lambda: "definition", OnGpu) == "definition"
    assert len(caught) == 1
