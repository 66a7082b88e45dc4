import math

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.agreement import assert_agree
from torch_pitchasr.kernels.checks import doubled, random_trellis
from torch_pitchasr.kernels.dispatch import gradients_of
from torch_pitchasr.kernels.trellis import (
    END,
    NULL,
    START,
    Trellis,
    beam_search,
    forward_score,
    viterbi,
)
from torch_pitchasr.search.jsgf import parse_jsgf

GRAMMARS = ["[a] (b | /*c*/ a)+", "(/3/ a | /1/ b [a])*", "b b"]


def grammar_trellis(rules):
    """Graphs with null nodes on several levels."""
    hmm = pa.nn.HMM.of_words({"a": 2, "b": 2}, 1)
    graph = hmm.graphs([parse_jsgf(f"public <r> = {rule};") for rule in rules])
    return graph.weighted(hmm.log_transitions.detach(), 0.3)


def total(scores, lengths, *graph):
    return forward_score(scores, lengths, Trellis(*graph))


def every_path(scores, graph, index):
    """The score of each walk from the start to the end, with the nodes that take its frames."""
    weights, sources, targets, level_ends, states = (part[index].tolist() for part in graph)
    arcs = list(zip(weights, sources, targets, strict=True))[: level_ends[-1]]

    def walk(node, value, nodes):
        if node == END and len(nodes) == len(scores):
            yield value, nodes
        for weight, _, target in (arc for arc in arcs if arc[1] == node):
            if states[target] == NULL:
                yield from walk(target, value + weight, nodes)
            elif len(nodes) < len(scores):
                emitted = scores[len(nodes)][states[target]]
                yield from walk(target, value + weight + emitted, (*nodes, target))

    return list(walk(START, 0, ()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["dense", "one grammar", "a grammar each"])
def test_recursions_equal_brute_force(device, dtype, kind):
    rules = GRAMMARS[: 1 if kind == "one grammar" else 3]
    graph = random_trellis(4) if kind == "dense" else grammar_trellis(rules)
    scores, lengths = torch.randn(3, 6, 7, dtype=dtype), torch.tensor([6, 2, 5])
    placed = scores.to(device).requires_grad_(), lengths, Trellis(*(p.to(device) for p in graph))
    totals, (best, nodes) = forward_score(*placed), viterbi(*placed)
    (posteriors,) = torch.autograd.grad(totals.sum(), placed[0])
    for item, length in enumerate(lengths.tolist()):
        own = item % len(graph.states)
        paths = every_path(scores[item, :length].tolist(), graph, own)
        evidence = sum(math.exp(value) for value, _ in paths)
        assert totals[item].item() == pytest.approx(math.log(evidence), abs=1e-4)
        assert best[item].item() == pytest.approx(max(paths)[0], abs=1e-4)
        found = tuple(nodes[item, :length].tolist())
        assert max(v for v, path in paths if path == found) == pytest.approx(max(paths)[0])
        assert (nodes[item, length:] == -1).all()
        expected = torch.zeros(6, 7, dtype=dtype)
        for value, path in paths:
            expected[range(length), graph.states[own, list(path)]] += math.exp(value) / evidence
        assert_close(posteriors[item].cpu(), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("graphs", [1, 3])
def test_kernel_gradients_equal_the_definitions(device, graphs):
    inputs = (
        5 * torch.randn(3, 40, 7),
        torch.tensor([40, 0, 17]),
        *grammar_trellis(GRAMMARS[:graphs]),
    )
    placed, grad = [v.to(device) for v in inputs], torch.randn(3)
    assert_agree([total(*placed)], [total(*doubled(inputs))])
    assert_agree(
        gradients_of(total, placed, grad.to(device)),
        gradients_of(total, doubled(inputs), grad.double()),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("cause", ["too short", "NaN"])
def test_an_item_without_a_path_has_no_words_and_zero_gradient(dtype, cause):
    graph, scores = grammar_trellis(["b b"] * 2), torch.randn(2, 6, 7, dtype=dtype)
    lengths = torch.tensor([6, 3 if cause == "too short" else 6])
    scores[1, 4] = math.nan
    best, nodes = viterbi(scores, lengths, graph)
    assert total(scores, lengths, *graph).isinf().tolist() == best.isinf().tolist() == [False, True]
    assert (nodes[1] == -1).all()
    for gradient in gradients_of(total, (scores, lengths, *graph), torch.ones(2, dtype=dtype)):
        assert gradient[0].isfinite().all() and gradient[0].any() and not gradient[1].any()


def test_a_wide_beam_is_exact_and_a_narrow_one_still_ends():
    inputs = 3 * torch.randn(3, 60, 7), torch.tensor([60, 2, 33]), grammar_trellis(GRAMMARS)
    exact, paths = viterbi(*inputs)
    assert_close(beam_search(*inputs, 1e3), (exact, paths))
    narrow, _ = beam_search(*inputs, 0.1)
    assert narrow.isfinite().all() and (narrow <= exact + 1e-4).all() and narrow[0] < exact[0] - 1
