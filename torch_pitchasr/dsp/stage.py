"""Modules whose arguments are their settings: what you read is what runs, and what is saved."""

import copy
import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import assign_tunable, own_tunables, set_tunable, tunable_settings
from torch_pitchasr.dsp.submodule import (
    Forwarded,
    Submodule,
    as_state,
    from_state,
    is_ours,
    remember_tensors,
)

Description = dict[str, Any]

_HOW_IT_IS_USED = ("sample_rate", "causal", "learnable")
"""The same weights serve at any rate and in either mode, so a state dict leaves these alone."""
_NOT_NUMBERS = ("framing", "weights", "tracker", "keep", "steps")


class Configured(Submodule):
    """Each argument of the constructor is an attribute. Assigning to it changes the module."""

    known: ClassVar[dict[str, type["Configured"]]] = {}
    homes: ClassVar[Mapping[str, str]] = {}
    """The arguments that a part of it holds, with their paths."""
    fixed: ClassVar[tuple[str, ...]] = ()
    """The arguments that other modules are built on, which cannot change."""
    revision = 0
    """How often it has been changed."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, path in cls.homes.items():
            setattr(cls, name, Forwarded(path))
        if is_ours(cls):
            Configured.known[cls.__name__] = cls

    @classmethod
    def _completed(cls, initialize: Callable[..., None]) -> Callable[..., None]:
        build, signature = super()._completed(initialize), inspect.signature(initialize)

        @functools.wraps(initialize)
        def initialized(self: "Configured", *arguments: Any, **keywords: Any) -> None:
            build(self, *arguments, **keywords)
            if type(self).__init__ is cls.__init__ and is_ours(type(self)):
                given = signature.bind(self, *arguments, **keywords)
                given.apply_defaults()
                self._keep(dict(list(given.arguments.items())[1:]))

        return initialized

    def _keep(self, arguments: dict[str, Any]) -> None:
        """A module among them that was only looked at does not become a part of this one."""
        self.__dict__["_setting_names"] = tuple(arguments)
        for name, value in arguments.items():
            if not hasattr(self, name):
                self.__dict__[name] = value

    def arguments(self) -> dict[str, Any]:
        """Those that build it as it is now."""
        found = {name: getattr(self, name) for name in self.__dict__.get("_setting_names", ())}
        tunable = {id(tensor) for tensor in tunable_settings(self).values()}
        return {name: v.tolist() if id(v) in tunable else v for name, v in found.items()}

    def __setattr__(self, name: str, value: Any) -> None:
        is_setting = name in self.__dict__.get("_setting_names", ()) and name in self.__dict__
        if not is_setting:
            super().__setattr__(name, value)
        elif name in ("framing", *self.fixed) or isinstance(self.__dict__[name], nn.Module):
            raise AttributeError(
                f"other stages are built on {name}: make a new {type(self).__name__}"
            )
        else:
            self.reconfigure(**{name: value})

    def reconfigure(self, **changes: Any) -> None:
        """Become what these arguments build, on the same device and with the same parameters."""
        arguments = self.arguments()
        for name, value in arguments.items():
            if isinstance(self.__dict__.get(name), nn.Module):
                arguments[name] = copy.deepcopy(value).to("cpu", torch.get_default_dtype())
        with torch.random.fork_rng([]), torch.inference_mode(False):
            fresh = type(self)(*arguments.pop("steps", ()), **arguments | changes)
            floats = (t for t in (*self.buffers(), *self.parameters()) if t.is_floating_point())
            fresh.to(next(floats, torch.empty(0)))
        _carry_over(self, fresh.train(self.training), changes)
        if "_as_built" in self.__dict__:
            remember_tensors(fresh)
        parts = {name: value for name, value in vars(fresh).items() if "hook" not in name}
        for name in fresh._modules:  # A part that was absent is a plain None.
            self.__dict__.pop(name, None)
        self.__dict__.update(parts, revision=self.revision + 1)

    def plain_settings(self) -> dict[str, Any]:
        """The numbers and flags among its arguments that no tensor and no part holds."""
        return {
            name: self.__dict__[name]
            for name in self.__dict__.get("_setting_names", ())
            if name in self.__dict__
            and name not in (*_HOW_IT_IS_USED, *_NOT_NUMBERS)
            and isinstance(self.__dict__[name], Real | tuple | None)
        }

    def get_extra_state(self) -> Tensor:
        """In the order of the arguments, so a new one has to come last."""
        return as_state(tree_leaves(self.plain_settings()))

    def set_extra_state(self, state: Tensor) -> None:
        now = self.plain_settings()
        values, layout = tree_flatten(now)
        saved = layout.unflatten(from_state(state, values))
        changes = {name: value for name, value in saved.items() if value != now[name]}
        for name in [name for name in changes if name in self.fixed]:
            warnings.warn(
                f"the state dict is of a {type(self).__name__} with {name}={changes.pop(name)}, "
                f"and this one keeps its {now[name]}",
                stacklevel=2,
            )
        if changes:
            self.reconfigure(**changes)


def _carry_over(old: nn.Module, new: nn.Module, changes: Mapping[str, Any]) -> None:
    """The very tensors, since an optimiser may hold them, and what was set on the parts."""
    for name in own_tunables(old):
        if "learnable" in changes:
            set_tunable(new, name, getattr(old, name))
        elif name not in changes:
            assign_tunable(new, name, getattr(old, name))
    for name, tensor in old.state_dict(keep_vars=True).items():
        if "." not in name and name not in own_tunables(old) and "weights" not in changes:
            held = new._parameters if name in old._parameters else new._buffers
            if held.get(name) is not None and held[name].shape == tensor.shape:  # type: ignore[union-attr]
                held[name] = tensor
    for name, part in old.named_children():
        other: Any = new._modules.get(name)
        if other is part or name in changes:
            continue
        if type(other) is type(part):
            if isinstance(part, Configured):
                other.set_extra_state(part.get_extra_state())
            passed_on = {key: changes[key] for key in ("weights", "learnable") if key in changes}
            _carry_over(part, other, passed_on)
        elif "weights" not in changes:
            new._modules[name] = part
    if isinstance(new, Submodule):
        new.retune()


class Stage(Configured):
    """A step from a waveform to features. Its inputs are the parameters of its ``forward``."""

    can_do_without: ClassVar[tuple[str, ...]] = ()
    """The inputs that it uses only if an earlier stage gives them."""
    look_ahead: int | None = None
    """Frames past a frame that it depends on. None if it needs the whole recording."""
    look_back = 0
    """Frames before it, unless its ``forward`` takes a ``time`` through which it remembers them."""


def describe(value: Any) -> Any:
    """A module, or one of its arguments, as JSON. A class that is not ours is only named."""
    if isinstance(value, Configured) and is_ours(type(value)):
        keywords = {name: describe(item) for name, item in value.arguments().items()}
        return {
            "stage": type(value).__name__,
            "arguments": keywords.pop("steps", []),
            "keywords": keywords,
            "tunables": {path: now.tolist() for path, now in tunable_settings(value).items()},
        }
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item) for item in value]
    if isinstance(value, nn.Module):
        return {"foreign": f"{type(value).__module__}.{type(value).__qualname__}"}
    if isinstance(value, Framing):
        return {"framing": list(dataclasses.astuple(value))}
    if isinstance(value, Tensor):
        return {"tensor": value.tolist()}
    return str(value) if isinstance(value, Path) else value


def rebuild(described: Any) -> Any:
    """What :func:`describe` was given, but for its weights."""
    match described:
        case {"foreign": name}:
            raise ValueError(f"{name} is not a stage of pa.nn, and a description holds no code")
        case {"stage": name, "arguments": arguments, "keywords": keywords, "tunables": tunables}:
            keywords = {keyword: rebuild(value) for keyword, value in keywords.items()}
            stage = Configured.known[name](*rebuild(arguments), **keywords)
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
