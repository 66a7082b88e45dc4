"""The one-pole recursion behind every recursive filter."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.dispatch import fused_or, operator


def one_pole(signal: Tensor, pole: float) -> Tensor:
    """``y[n] = x[n] + pole * y[n - 1]`` along the last dimension, from rest. ``0 < pole < 1``.

    >>> one_pole(torch.tensor([1.0, 0.0, 0.0]), 0.5)
    tensor([1.0000, 0.5000, 0.2500])
    """
    return fused_or(_one_pole, definition, signal, signal, pole)


def definition(signal: Tensor, pole: float) -> Tensor:
    """A parallel scan: each step doubles the reach, until the response is under rounding error."""
    reach = math.log(torch.finfo(signal.dtype).eps / 4) / math.log(pole)
    for step in range(math.ceil(math.log2(reach))):
        delay = 2**step
        signal = signal + pole**delay * pad(signal, (delay, 0))[..., :-delay]
    return signal


@operator("recursion.one_pole")
def _one_pole(signal: Tensor, pole: float) -> Tensor:
    return signal.new_empty(signal.shape)


def _save(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
    ctx.pole = inputs[1]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    return one_pole(grad.flip(-1), ctx.pole).flip(-1), None


torch.library.register_autograd(_one_pole, _differentiate, setup_context=_save)
