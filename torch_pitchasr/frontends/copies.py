"""A front end built again: from its description, with other settings, or under another name."""

import copy
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.dsp.submodule import EXTRA_STATE
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.frontends.named import NAMED, settings_of

_SHARED_SETTINGS = (*(field.name for field in fields(Framing)), "speech_level", "weights")
_NO_SETTINGS = ("training", "revision", "learnable", "_is_hf_initialized")


def changed(front: Frontend, name: str | None, settings: dict[str, Any]) -> Frontend:
    """``front`` with these ``settings``, or the front end ``name`` on the same channels.

    Networks that both have keep their weights.
    """
    described, weights = front.describe(), front.state_dict()
    if name is None or name == front.name:
        own = {slot: copy.deepcopy(getattr(front, slot)) for slot in front.own_slots}
        other = frontend(**described | own | settings)
    else:
        shared = {key: described[key] for key in _SHARED_SETTINGS if key in described}
        if layout := getattr(getattr(front.spectrum, "bank", None), "layout", None):
            shared |= dict(zip(("n_mels", "f_min", "f_max"), layout, strict=True))
        taken = settings_of(name) if name in NAMED else object
        other = frontend(name, **{k: v for k, v in shared.items() if hasattr(taken, k)} | settings)
    alike = [
        slot
        for slot, stage in front.named_children()
        if type(stage) is type(getattr(other, slot)) and not {slot, "weights"} & settings.keys()
    ]
    tuned = tunable_settings(front)
    kept = {
        key: t
        for key, t in weights.items()
        if key.split(".")[0] in alike and key not in tuned and not key.endswith(EXTRA_STATE)
    }
    other.to(next(front.buffers(), torch.empty(0))).load_state_dict(kept, strict=False)
    return other


def check_same(front: nn.Module, rebuilt: nn.Module) -> None:
    """Raise an error that says where a module differs from what its description builds."""
    kinds = [{path: type(m) for path, m in f.named_modules()} for f in (front, rebuilt)]
    if differing := [
        path for path in kinds[0] | kinds[1] if kinds[0].get(path) != kinds[1].get(path)
    ]:
        raise ValueError(f"its part {differing[0]!r} was changed after it was built")
    for (path, ours), theirs in zip(front.named_modules(), rebuilt.modules(), strict=True):
        for name, value in vars(theirs).items():
            is_setting = isinstance(value, int | float) and name not in _NO_SETTINGS
            if is_setting and getattr(ours, name, value) != value:
                raise ValueError(f"its value {f'{path}.{name}'!r} was changed after it was built")
    their_tensors = _tensors(rebuilt)
    for path, tensor in _tensors(front).items():
        other = their_tensors.get(path)
        if other is None or other.shape != tensor.shape or not other.allclose(tensor.to(other)):
            raise ValueError(f"its tensor {path!r} was changed after it was built")


def _tensors(module: nn.Module) -> dict[str, Tensor]:
    """Under all their names, since two names for one tensor become two when a module is moved."""
    buffers = module.named_buffers(remove_duplicate=False)
    return dict([*buffers, *module.named_parameters(remove_duplicate=False)])
