"""What keeps hard decisions, roots and settings open to gradient descent."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_pitchasr.kernels.constants import TINY_POWER

Tunable = float | Sequence[float]
"""One value for all channels, or one for each."""


def straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    """The value of ``hard`` with the gradient of ``soft``."""
    return hard.to(soft.dtype).detach() + (soft - soft.detach())


def hard_step(margin: Tensor, slope: Tensor | float = 1.0) -> Tensor:
    """1 where ``margin > 0`` and 0 elsewhere, with the gradient of ``sigmoid(slope * margin)``."""
    return straight_through(margin > 0, torch.sigmoid(slope * margin))


def safe_sqrt(power: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return (power + TINY_POWER).sqrt()


def decibels(power: Tensor) -> Tensor:
    return 10 * (power + TINY_POWER).log10()


def register_tunable(module: nn.Module, name: str, value: Tunable, learnable: bool) -> None:
    """Give ``module`` a setting as a parameter, or as a constant outside its ``state_dict``."""
    tensor = torch.tensor(value, dtype=torch.get_default_dtype())
    if learnable:
        module.register_parameter(name, nn.Parameter(tensor))
    else:
        module.register_buffer(name, tensor, persistent=False)
