"""Where release 0.1.0 kept what the slots now hold. Its attributes and state dicts still work."""

import functools
from typing import Any

from torch import Tensor, nn

# For each class of stage, old names and the paths that they have now.
_MOVED = {
    "LearnedMask": {"refine": "mask", "threshold": "mask.threshold", "slope": "mask.slope"},
    "HarmonicMask": {"harmonicity": "mask.harmonicity"},
    "Denoiser": {"denoiser": "mask"},
    "SpeechShareGain": {
        "gain_threshold": "compensation.threshold",
        "gain_slope": "compensation.slope",
    },
    "Imputation": {"impute": "compensation"},
    "SpectralSubtraction": {"subtract": "compensation"},
    "WindowedSpectrum": {"window": "spectrum.window"},
    "SmoothedSpectrum": {"smooth": "spectrum.smooth"},
    "Cochleagram": {"cochleagram": "spectrum"},
    "KaldiSpectrum": {"energies": "spectrum"},
}
_INSIDE = {
    "conditioning": ("remove_offset", "pre_emphasize", "level"),
    "spectrum": ("spectrogram", "bank"),
}
_STEPS = {
    "cepstra": "Cepstra",
    "rasta": "Rasta",
    "normalize": "MeanNormalization",
    "deltas": "Deltas",
}


def moved_names(front: nn.Module) -> dict[str, str]:
    stages = front.__dict__["_modules"].values() if "plan" in front.__dict__ else ()
    return {old: new for s in stages for old, new in _MOVED.get(type(s).__name__, {}).items()}


def attribute(front: Any, name: str) -> Any:
    if name in _STEPS:
        return next((step for step in front.steps if type(step).__name__ == _STEPS[name]), None)
    inside = {part: f"{slot}.{part}" for slot, parts in _INSIDE.items() for part in parts}
    if path := (inside | moved_names(front)).get(name):
        return functools.reduce(getattr, path.split("."), front)
    raise AttributeError(f"a front end has no attribute {name!r}")


def assign(front: nn.Module, name: str, value: Any) -> None:
    *owner, last = moved_names(front)[name].split(".")
    setattr(functools.reduce(getattr, owner, front), last, value)


def _renamed(path: str, names: dict[str, str]) -> str:
    for start in sorted(names, key=len, reverse=True):
        if f"{path}.".startswith(f"{start}."):
            return names[start] + path.removeprefix(start)
    return path


def rename_keys(front: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A hook that runs before a state dict is loaded."""
    names = moved_names(front)
    for key in [key for key in state if key.startswith(prefix)]:
        state[prefix + _renamed(key.removeprefix(prefix), names)] = state.pop(key)


def released_path(front: nn.Module, path: str) -> str:
    return _renamed(path, {new: old for old, new in moved_names(front).items()})


def setting_at(front: Any, path: str) -> str:
    """The name of the setting that gave the tensor at ``path``, or else the path."""
    if path.split(".")[0] in {"tracker", *front.own_slots}:
        return path
    old = released_path(front, path)
    names = old.replace(".", "_"), old.split(".")[-1]
    return next((name for name in names if hasattr(front.settings, name)), path)
