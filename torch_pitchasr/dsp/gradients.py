"""What keeps hard decisions, roots and settings open to gradient descent."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import is_tracked

Tunable = float | Sequence[float]
"""One value for all channels, or one for each."""


def straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    """The value of ``hard`` with the gradient of ``soft``."""
    value = hard.to(soft.dtype).detach()
    return value + (soft - soft.detach()) if is_tracked(soft) else value


def hard_step(margin: Tensor, slope: Tensor | float = 1.0) -> Tensor:
    """1 where ``margin > 0`` and 0 elsewhere, with the gradient of ``sigmoid(slope * margin)``."""
    if not is_tracked(margin, slope):
        return (margin > 0).to(margin.dtype)
    return straight_through(margin > 0, torch.sigmoid(slope * margin))


def safe_sqrt(power: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return (power + TINY_POWER).sqrt()


def decibels(power: Tensor) -> Tensor:
    return 10 * (power + TINY_POWER).log10()


def register_tunable(module: nn.Module, name: str, value: Tunable, learnable: bool) -> None:
    """Give ``module`` a setting as a parameter or as a buffer. Either is in its ``state_dict``."""
    _register(module, name, torch.tensor(value, dtype=torch.get_default_dtype()), learnable)
    module.__dict__["_tunables"] = (*own_tunables(module), name)


def _register(module: nn.Module, name: str, tensor: Tensor, learnable: bool) -> None:
    module._parameters.pop(name, None)
    module._buffers.pop(name, None)
    if learnable:
        is_parameter = isinstance(tensor, nn.Parameter)
        module._parameters[name] = tensor if is_parameter else nn.Parameter(tensor)  # type: ignore[assignment]
    else:
        module._buffers[name] = tensor


def own_tunables(module: nn.Module) -> tuple[str, ...]:
    return module.__dict__.get("_tunables", ())


def tunable_settings(module: nn.Module) -> dict[str, Tensor]:
    """Every setting under ``module`` that can be learned, by its path, whether it is or not."""
    return {
        f"{path}.{name}".lstrip("."): getattr(owner, name)
        for path, owner in module.named_modules()
        for name in own_tunables(owner)
    }


def set_tunable(
    module: nn.Module, path: str, value: Tunable | Tensor, learnable: bool | None = None
) -> None:
    """Replace one of :func:`tunable_settings`, by a value of any shape."""
    before, (parent, _, name) = tunable_settings(module)[path], path.rpartition(".")
    tensor = torch.as_tensor(value, dtype=before.dtype).detach().to(before.device).clone()
    learnable = isinstance(before, nn.Parameter) if learnable is None else learnable
    assign_tunable(
        module.get_submodule(parent), name, nn.Parameter(tensor) if learnable else tensor
    )


def assign_tunable(owner: Any, name: str, value: Tunable | Tensor) -> None:
    """A tensor takes the setting's place. Numbers go into the one that is there."""
    if isinstance(value, Tensor):
        _register(owner, name, value, isinstance(value, nn.Parameter))
    else:
        held = getattr(owner, name)
        if not (given := torch.tensor(value, dtype=held.dtype)).isfinite().all():
            raise ValueError(f"{name} must be finite, not {value}")
        held.data, held.grad = given.to(held.device), None
    owner.retune()


def fix_tunables(module: nn.Module) -> None:
    """Make the settings of a stage that serves inside another plain constants."""
    for owner in module.modules():
        owner._non_persistent_buffers_set.update(owner.__dict__.pop("_tunables", ()))
