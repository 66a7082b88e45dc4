"""The base of every public module: what lets it live inside other people's models."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import attrgetter
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.gradients import assign_tunable, own_tunables

HALVES = (torch.float16, torch.bfloat16)
EXTRA_STATE = "_extra_state"
"""PyTorch's key for what is neither a parameter nor a buffer."""
_NONE = -32768.0
"""Stands for None among numbers. NaN would fail people's checks of their checkpoints."""
Build = TypeVar("Build", bound=Callable[..., Any])


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("torch_pitchasr.")


class Forwarded:
    """An attribute whose one home is in a part of its owner, at a dotted ``path``."""

    def __init__(self, path: str) -> None:
        self.path = path

    def __get__(self, owner: Any, _kind: type | None = None) -> Any:
        return self if owner is None else attrgetter(self.path)(owner)

    def __set__(self, owner: Any, value: Any) -> None:
        set_at(owner, self.path, value)


def set_at(owner: Any, path: str, value: Any) -> None:
    part, _, name = path.rpartition(".")
    setattr(attrgetter(part)(owner) if part else owner, name, value)


def on_host(build: Build) -> Build:
    """Decorates what builds a module, so that it has real float32 values whatever the defaults.

    Filters and packaged weights are computed from each other and are small, so they are never left
    on the meta device. The module remembers them, for a loader that then replaces every tensor.
    """

    @functools.wraps(build)
    def built(*arguments: Any, **keywords: Any) -> Any:
        on_meta, dtype = torch.get_default_device().type == "meta", torch.get_default_dtype()
        if not on_meta and dtype not in HALVES:
            return build(*arguments, **keywords)
        try:
            torch.set_default_dtype(torch.float32 if dtype in HALVES else dtype)
            with torch.device("cpu" if on_meta else torch.get_default_device()):
                result = build(*arguments, **keywords)
        finally:
            torch.set_default_dtype(dtype)
        if on_meta:
            remember_tensors(arguments[0] if result is None else result)
        return result

    return cast(Build, built)


def remember_tensors(module: nn.Module) -> None:
    for part in module.modules():
        held = part._parameters | part._buffers
        part.__dict__["_as_built"] = {name: t for name, t in held.items() if t is not None}


def _restore_tensors(module: nn.Module) -> None:
    """transformers leaves empty memory in every tensor that its checkpoint does not hold."""
    for part in module.modules():
        for name, built in part.__dict__.get("_as_built", {}).items():
            held: Any = part._parameters if name in part._parameters else part._buffers
            if (now := held[name]) is not built:
                was_loaded = getattr(now, "_is_hf_initialized", False)
                built.data = (now if was_loaded else built).data.to(now.device, built.dtype)
                held[name] = built
        if isinstance(part, Submodule):
            part.retune()


class Submodule(nn.Module):
    """It stays in float32 when a model around it is halved, and keeps its weights and constants
    when that model is initialised or loaded. Its state dict holds its settings too.
    """

    def __init_subclass__(cls) -> None:
        if is_ours(cls) and "__init__" in vars(cls):
            cls.__init__ = on_host(cls._completed(cls.__init__))  # type: ignore[method-assign]

    @classmethod
    def _completed(cls, initialize: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(initialize)
        def initialized(self: "Submodule", *arguments: Any, **keywords: Any) -> None:
            initialize(self, *arguments, **keywords)
            for part in self.modules():
                # transformers would give random weights to each layer that lacks this mark.
                part.__dict__["_is_hf_initialized"] = True

        return initialized

    @property
    def _is_hf_initialized(self) -> bool:
        """transformers asks this of each module, once it has loaded a checkpoint."""
        if "_as_built" in self.__dict__:
            _restore_tensors(self)
        return True

    @_is_hf_initialized.setter
    def _is_hf_initialized(self, _value: bool) -> None:
        pass

    def retune(self) -> None:
        """Work out again what depends on the tunable settings."""

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(getattr(type(self), name, None), Forwarded | property):
            object.__setattr__(self, name, value)
        elif name in own_tunables(self) and not hasattr(value, "_is_hf_initialized"):
            assign_tunable(self, name, value)
        else:
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # After the meta device comes to_empty, which would throw the values away.
        keeps_values = self.__dict__.pop("_as_built", None) is not None
        for part in self.modules() if keeps_values else ():
            part.__dict__.pop("_as_built", None)

        def convert(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            if converted.dtype in HALVES or (keeps_values and not converted.is_shared()):
                return tensor.to(
                    converted.device, None if converted.dtype in HALVES else converted.dtype
                )
            return converted

        return super()._apply(convert, recurse)

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        if len(state.get(prefix + EXTRA_STATE, [None])) == 0:
            del state[prefix + EXTRA_STATE]

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A setting may come in another shape. One that does not come stays as it is."""
        for name in own_tunables(self):
            held = getattr(self, name)
            if (given := state.setdefault(prefix + name, held.detach())).shape != held.shape:
                held.data, held.grad = held.new_empty(given.shape), None
        if type(self).get_extra_state is not nn.Module.get_extra_state:
            state.setdefault(prefix + EXTRA_STATE, self.get_extra_state())
        super()._load_from_state_dict(state, prefix, *rest)
        if "_as_built" in self.__dict__:
            remember_tensors(self)
        self.retune()


def as_state(values: Sequence[float | None]) -> Tensor:
    """Plain settings as numbers, which survive the averaging of checkpoints."""
    numbers = [_NONE if value is None else value for value in values]
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def from_state(state: Tensor, now: Sequence[Any]) -> list[Any]:
    """The settings ``now`` as the state has them. One that only rounding has changed stays."""
    rounded, values = as_state(now).to(state.dtype).tolist(), list(now)
    for index, (saved, present) in enumerate(zip(state.tolist(), rounded, strict=False)):
        if math.isclose(saved, _NONE, rel_tol=0.01):
            values[index] = None
        elif isinstance(now[index], bool):
            values[index] = saved > 0.5
        elif not math.isclose(saved, present, rel_tol=1e-12):
            exact = saved if state.dtype == torch.float64 else float(str(np.float32(saved)))
            values[index] = round(exact) if math.isclose(exact, round(exact)) else exact
    return values


def with_every_parameter(result: Tensor, module: nn.Module) -> Tensor:
    """``result``, with a gradient of zero for the parameters that it does not read.

    DistributedDataParallel waits for a gradient from each.
    """
    if not result.requires_grad:
        return result
    return sum((p.flatten()[:0].sum() for p in module.parameters() if p.requires_grad), result)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """In evaluation mode for the block, after which each of its parts is as it was."""
    modes = [(part, part.training) for part in module.modules()]
    try:
        module.eval()
        yield
    finally:
        for part, training in modes:
            part.training = training
