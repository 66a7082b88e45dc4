"""A front end built again: from its description, with other settings, or under another name."""

import copy
from typing import Any

import torch

from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.frontends.named import NAMED, settings_of

_SHARED_SETTINGS = "sample_rate", "frame_duration", "hop_duration", "speech_level", "weights"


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
    kept = {key: t for key, t in weights.items() if key.split(".")[0] in alike and key not in tuned}
    other.to(next(front.buffers(), torch.empty(0))).load_state_dict(kept, strict=False)
    return other


def check_restorable(front: Frontend, with_weights: bool = True) -> None:
    """Raise an error that says why, unless its description and state dict give it back whole."""
    rebuilt = frontend(**front.describe())
    if with_weights:
        rebuilt.load_state_dict(front.state_dict(), strict=False)
    kinds = [{path: type(m) for path, m in f.named_modules()} for f in (front, rebuilt)]
    if differing := [
        path for path in kinds[0] | kinds[1] if kinds[0].get(path) != kinds[1].get(path)
    ]:
        raise ValueError(f"its part {differing[0]!r} was changed after it was built")
    # Two names for one tensor become two tensors when a module is moved.
    tensors = [
        dict(
            [*f.named_buffers(remove_duplicate=False), *f.named_parameters(remove_duplicate=False)]
        )
        for f in (front, rebuilt)
    ]
    for path, ours in tensors[0].items():
        theirs = tensors[1].get(path)
        if (
            theirs is None
            or theirs.shape != ours.shape
            or not ours.cpu().to(theirs).allclose(theirs)
        ):
            raise ValueError(f"its tensor {path!r} was changed after it was built")
