"""The one-pole recursion behind every recursive filter."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.dispatch import has_kernel, launch, operator


def one_pole(signal: Tensor, pole: float) -> Tensor:
    """``y[n] = x[n] + pole * y[n - 1]`` along the last dimension, from rest. ``0 < pole < 1``.

    >>> one_pole(torch.tensor([1.0, 0.0, 0.0]), 0.5)
    tensor([1.0000, 0.5000, 0.2500])
    """
    fused = has_kernel(signal) and signal.device.type == "cpu"
    return _one_pole(signal, pole) if fused else definition(signal, pole)


def definition(signal: Tensor, pole: float) -> Tensor:
    """A parallel scan: each step doubles the reach, until the response is under rounding error."""
    reach = math.log(torch.finfo(signal.dtype).eps / 4) / math.log(pole)
    for step in range(math.ceil(math.log2(reach))):
        delay = 2**step
        signal = signal + pole**delay * pad(signal, (delay, 0))[..., :-delay]
    return signal


@operator
def _one_pole(signal: Tensor, pole: float) -> Tensor:
    return launch("recursion.one_pole", signal, signal, pole)


@torch.library.register_fake(_one_pole)
def _(signal: Tensor, _pole: float) -> Tensor:
    return signal.new_empty(signal.shape)


def _save(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
    ctx.pole = inputs[1]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
    return _one_pole(grad.flip(-1), ctx.pole).flip(-1), None


torch.library.register_autograd(_one_pole, _differentiate, setup_context=_save)
