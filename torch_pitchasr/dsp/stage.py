"""The base of every public stage: a module that can say how it was built."""

import dataclasses
import inspect
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import FullPrecision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import set_tunable, tunable_settings

Description = dict[str, Any]


class Stage(FullPrecision):
    """A module that remembers its arguments, so that a model file can hold it without code."""

    known: ClassVar[dict[str, type["Stage"]]] = {}
    look_ahead: int | None = None
    """Frames past a frame that it depends on. None if it needs the whole recording."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torch_pitchasr."):
            Stage.known[cls.__name__] = cls

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        stage = super().__new__(cls)
        stage.__dict__["_built_from"] = arguments, keywords
        return stage


def describe(value: Any) -> Any:
    """A stage, or one of its arguments, as JSON. A class that is not ours is only named."""
    if isinstance(value, nn.Module) and type(value) not in Stage.known.values():
        if isinstance(value, nn.ModuleList):
            return [describe(item) for item in value]
        return {"foreign": f"{type(value).__module__}.{type(value).__qualname__}"}
    if isinstance(value, Stage):
        arguments, keywords = value.__dict__["_built_from"]
        bound = inspect.signature(value.__init__).bind(*arguments, **keywords)  # type: ignore[misc]
        bound.apply_defaults()
        return {
            "stage": type(value).__name__,
            "arguments": describe(bound.args),
            "keywords": {name: describe(item) for name, item in bound.kwargs.items()},
            "tunables": {path: now.tolist() for path, now in tunable_settings(value).items()},
        }
    if isinstance(value, Framing):
        return {"framing": dataclasses.astuple(value)}
    if isinstance(value, Tensor):
        return {"tensor": value.tolist()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def rebuild(described: Any) -> Any:
    """What :func:`describe` was given, but for its weights."""
    match described:
        case {"foreign": name}:
            raise ValueError(f"{name} is not a stage of pa.nn, and a description holds no code")
        case {"stage": name, "arguments": arguments, "keywords": keywords, "tunables": tunables}:
            keywords = {keyword: rebuild(value) for keyword, value in keywords.items()}
            stage = Stage.known[name](*rebuild(arguments), **keywords)
            for path, value in tunables.items():
                set_tunable(stage, path, value)
            return stage
        case {"framing": durations}:
            return Framing(*durations)
        case {"tensor": values}:
            return torch.tensor(values)
        case list():
            return [rebuild(item) for item in described]
    return described
