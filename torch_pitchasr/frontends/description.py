"""A named front end's settings, read from the stages in which they live."""

import dataclasses
from collections.abc import Iterator
from numbers import Real
from operator import attrgetter
from typing import Any

from torch import Tensor, nn

from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.dsp.stage import Configured
from torch_pitchasr.features.cepstra import Cepstra
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.frontends.named import NAMED
from torch_pitchasr.frontends.settings import Settings

# Where each setting lives. The first of its paths that a front end has counts.
_PATHS = {
    **{name: [f"spectrum.{name}"] for name in ("sift_ms", "adaptive")},
    **{name: [f"spectrum.bank.{name}"] for name in ("channel_gains", "warp")},
    **{name: [f"spectrum.window.{name}"] for name in ("center_ms", "width_ms")},
    **{name: [f"spectrum.smooth.{name}"] for name in ("upward", "downward")},
    **{
        name: [f"noise.{name}"] for name in ("trust_edges", "noise_context", "guard", "tunnel_bias")
    },
    **{name: [f"noise.vad.{name}"] for name in ("frication_threshold", "snr_switch")},
    **{name: [f"mask.{name}"] for name in ("threshold", "slope", "strength")},
    "speech_level": ["conditioning.speech_level"],
    "sample_scale": ["conditioning.scale"],
    "hard_mask": ["mask.hard"],
    "harmonicity_threshold": ["mask.harmonicity.threshold"],
    "harmonicity_slope": ["mask.harmonicity.slope"],
    "attenuation": ["mask.attenuation", "compensation.attenuation"],
    "gain_threshold": ["compensation.threshold"],
    "gain_slope": ["compensation.slope"],
    "n_poles": ["features.1.count"],
    "weights": ["mask.weights", "tracker.weights"],
}
_OF_STEPS = {
    Deltas: ("deltas", "order"),
    Cepstra: ("n_cepstra", "n_cepstra"),
    Rasta: ("rasta_pole", "pole"),
}
_ABSENT = object()


def _at(front: nn.Module, path: str) -> Any:
    try:
        return attrgetter(path)(front)
    except AttributeError:
        return _ABSENT


def setting_paths(front: Any) -> dict[str, str]:
    """The path of each setting that a stage holds, but for stages of the user's choice."""
    candidates = dict(_PATHS)
    for number, step in enumerate(getattr(front.features[0], "steps", ())):
        if type(step) in _OF_STEPS:
            name, attribute = _OF_STEPS[type(step)]
            candidates[name] = [f"features.0.steps.{number}.{attribute}"]
    found = {}
    for name, paths in candidates.items():
        for path in reversed(paths) if hasattr(front.given, name) else ():
            if path.partition(".")[0] not in front.own_slots and _at(front, path) is not _ABSENT:
                found[name] = path
    return found


def setting_at(front: Any, path: str) -> str:
    """The name of the setting that lives at ``path``, or else the path."""
    return next((name for name, own in setting_paths(front).items() if own == path), path)


def present_settings(front: Any) -> Settings:
    """Those that it was built with, as its stages have them now."""
    present = {"append_mask": front.append_mask}
    for name, path in setting_paths(front).items():
        now, given = _at(front, path), getattr(front.given, name)
        if isinstance(now, Tensor):
            is_as_given = not isinstance(now, nn.Parameter) and now.equal(now.new_tensor(given))
            now = given if is_as_given else now.tolist()
        present[name] = now
    return dataclasses.replace(front.given, **present)


def further_changes(front: Any) -> dict[str, Any]:
    """By path, what was set on its stages that none of its settings stands for."""
    if front.name not in NAMED:
        return {}
    changes: dict[str, Any] = {}
    for slot, stage in NAMED[front.name][0](front.settings).items():
        if slot not in front.own_slots:
            built = dict(_values(nn.ModuleList(stage) if slot == "features" else stage))
            now = _values(getattr(front, slot))
            changes |= {f"{slot}.{path}": v for path, v in now if built.get(path, v) != v}
    return changes


def _values(stage: nn.Module) -> Iterator[tuple[str, Any]]:
    for path, part in stage.named_modules():
        for name, value in part.arguments().items() if isinstance(part, Configured) else ():
            if name in vars(part) and name != "learnable" and isinstance(value, Real | str | None):
                yield f"{path}.{name}".lstrip("."), value
    yield from ((path, value.float().tolist()) for path, value in tunable_settings(stage).items())
