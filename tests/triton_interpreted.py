"""Run by test_triton.py in a process of its own, since the interpreter is chosen at import."""

import pytest
import torch

from tests.test_trellis import GRAMMARS, grammar_trellis
from torch_pitchasr.kernels import dispatch, trellis
from torch_pitchasr.kernels.checks import TOLERANCE, Check, checks, doubled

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
