"""A stage's ``forward`` names what it needs, and is given just that."""

import inspect
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from torch_pitchasr.dsp.submodule import is_ours
from torch_pitchasr.dsp.timeline import Timeline

Values = Mapping[str, Any]


class Wire:
    """What a stage is given, and what its result is called.

    Its first parameter is given ``first``, unless it is named after another ``available`` value.
    """

    def __init__(
        self, stage: nn.Module, first: str, available: Collection[str], gives: str
    ) -> None:
        (head, _), *rest = inspect.signature(stage.forward).parameters.items()
        self.first = getattr(stage, "reads", head if head in available else first)
        self.gives, self.takes_time = gives, takes_time(stage)
        self.keywords = [name for name, _ in rest if name in available]
        self.optional = [name for name, each in rest if _can_do_without(stage, each)]
        for name, parameter in rest:
            if name in available or (name == "time" and self.takes_time):
                continue
            problem = _lacking(stage, name) + f"; it can have {', '.join(available)}"
            if name not in self.optional:
                raise ValueError(problem)
            if _may_be_a_slip(stage, parameter):
                warnings.warn(
                    f"{problem}. If it needs none, list it in can_do_without", stacklevel=2
                )

    @property
    def inputs(self) -> list[str]:
        return [self.first, *self.keywords]

    def __call__(self, stage: nn.Module, values: Values, time: Timeline | None = None) -> Values:
        return self.named(self.call(stage, values, {"time": time} if time else {}))

    def named(self, result: Any) -> Values:
        """A stage gives one tensor, or several in a named tuple."""
        if isinstance(result, tuple) and hasattr(result, "_fields"):
            return dict(zip(result._fields, result, strict=True))
        return {self.gives: result}

    def call(self, function: Any, values: Values, further: Values) -> Any:
        """A slot's stage need not give all that the slot can, so some values may be absent."""
        for name in self.first, *self.keywords:
            if name not in values and name not in self.optional:
                raise ValueError(_lacking(getattr(function, "__self__", function), name))
        given = {name: values[name] for name in self.keywords if name in values}
        return function(values[self.first], **given, **further)


def takes_time(stage: nn.Module) -> bool:
    """Whether it is one of ours that reaches other frames through a timeline."""
    owner = next(kind for kind in type(stage).__mro__ if "forward" in vars(kind))
    return is_ours(owner) and "time" in inspect.signature(stage.forward).parameters


def _lacking(stage: nn.Module, name: str) -> str:
    return f"{type(stage).__name__} takes {name!r}, which no stage before it gives"


def _can_do_without(stage: nn.Module, parameter: inspect.Parameter) -> bool:
    """A stage that does not say so itself can do without all that has a default."""
    if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
        return True
    if (listed := declared(stage, "can_do_without")) is not None:
        return parameter.name in listed or parameter.default not in (None, parameter.empty)
    return parameter.default is not parameter.empty


def declared(stage: nn.Module, name: str) -> Any:
    """What a class has inherited from ours says nothing of a ``forward`` of its own."""
    for owner in (stage, *type(stage).__mro__):
        if name in vars(owner):
            return getattr(stage, name)
        if "forward" in vars(owner) and not is_ours(owner):  # type: ignore[arg-type]
            break
    return None


def _may_be_a_slip(stage: nn.Module, parameter: inspect.Parameter) -> bool:
    is_torchs = type(stage).__module__.startswith("torch.")
    return parameter.default is None and declared(stage, "can_do_without") is None and not is_torchs
