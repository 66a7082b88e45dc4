"""Run by test_triton.py in a process of its own, since the interpreter is chosen at import."""

import pytest
import torch

from tests.test_trellis import GRAMMARS, grammar_trellis
from torch_pitchasr.kernels import dispatch, likelihood, trellis
from torch_pitchasr.kernels.checks import (
    FLOOR,
    TOLERANCE,
    Check,
    checks,
    doubled,
    likelihood_operands,
)
from torch_pitchasr.kernels.cuda import likelihood as cuda_likelihood
from torch_pitchasr.kernels.cuda import trellis as cuda_trellis

torch.manual_seed(0)
CHECKS = [check for check in checks(8) if dispatch.exists("cuda", check.kernel)]
# The same recursions again, through null nodes.
OPERANDS = torch.randn(3, 6, 7), torch.tensor([6, 2, 5]), list(grammar_trellis(GRAMMARS))
CHECKS += [
    Check("trellis.all_paths", trellis.forward_definition, OPERANDS),
    Check("trellis.best_path", lambda *given: trellis.viterbi_definition(*given)[0], OPERANDS),
    Check(
        "trellis.posteriors",
        lambda _, *given: dispatch.gradients_of(trellis.forward_definition, given, torch.ones(3)),
        (trellis.all_alphas(*doubled(OPERANDS)), *OPERANDS),
        1e-6,
    ),
]


@pytest.mark.parametrize("check", CHECKS, ids=[check.kernel for check in CHECKS])
def test_kernel(check):
    assert check.error(dispatch._find("cuda", check.kernel)(*check.inputs)) < TOLERANCE


@pytest.mark.parametrize("graphs", [GRAMMARS, GRAMMARS[:1]], ids=["each its own", "shared"])
def test_a_batch_whose_pointers_would_not_fit_is_searched_in_parts(monkeypatch, graphs):
    scores, lengths, graph = *OPERANDS[:2], list(grammar_trellis(graphs))
    monkeypatch.setattr(cuda_trellis, "MOST_POINTERS", 2 * 7 * graph[-1].shape[1])
    monkeypatch.setitem(cuda_trellis.TILE, "ARCS", 4)  # Several tiles, as in a large graph.
    found = cuda_trellis.best_path(scores, lengths, graph)
    torch.testing.assert_close(found[0], trellis.viterbi_definition(scores, lengths, graph)[0])
    assert found[1].equal(cuda_trellis._recursion(scores, lengths, graph, True)[2])


def test_scattered_states_fill_one_tile(monkeypatch):
    given, tiles = likelihood_operands(20, 100, 2, 2), []
    needed = torch.zeros(len(given[0]), 20, 100, dtype=torch.bool)
    needed[0, :16, ::4] = needed[0, 16:, 1::7] = True
    components = cuda_likelihood._components
    monkeypatch.setattr(
        cuda_likelihood, "_components", lambda *a: tiles.append(1) or components(*a)
    )
    found = cuda_likelihood.forward(given, needed, FLOOR, 2)
    expected = likelihood.definition(given, needed, FLOOR, 2)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)
    assert len(tiles) == 2  # One for each tile of frames, of eight.
