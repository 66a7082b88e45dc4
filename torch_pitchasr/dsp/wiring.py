"""A stage's ``forward`` names what it needs, and is given just that."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

Inputs = dict[str, str]
"""For each parameter in order, the name of the value that it is given."""


def inputs_of(stage: nn.Module, first: str, available: Collection[str]) -> Inputs:
    """The first parameter is given ``first``, unless it is named after another available value.

    A parameter that has a default is left out if there is no such value.
    """
    (head, _), *rest = inspect.signature(stage.forward).parameters.items()
    inputs = {head: getattr(stage, "reads", head if head in available else first)}
    for name, parameter in rest:
        if name in available:
            inputs[name] = name
        elif parameter.default is parameter.empty and "VAR" not in parameter.kind.name:
            raise ValueError(
                f"{type(stage).__name__} takes {name!r}, which no stage before it gives; "
                f"it can have {', '.join(available)}"
            )
    return inputs


def call(stage: nn.Module, inputs: Inputs, values: Mapping[str, Any]) -> Any:
    """A slot's stage need not give all that the slot can, so some values may be absent."""
    (_, first), *rest = inputs.items()
    if first not in values:
        raise ValueError(f"{type(stage).__name__} takes {first!r}, which no stage before it gave")
    return stage(values[first], **{name: values[name] for name, _ in rest if name in values})
