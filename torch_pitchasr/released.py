"""The names and files of earlier releases, translated into today's. Nothing else knows of them."""

from collections.abc import Callable, Mapping
from operator import attrgetter
from typing import Any, TypeVar

from torch import Tensor, nn

from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.dsp.submodule import EXTRA_STATE, Forwarded, set_at

Class = TypeVar("Class", bound=type)

# For each class of stage, the names that release 0.1.0 had on a front end, and their paths now.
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
_FIRST_WEIGHTS = ("body.layers.0.weight", "layers.0.weight", "analysis.refine.network.embed.weight")
_SECOND_WEIGHTS = ("combs", "early.0.weight", "body.early.0.weight")


def _moved_names(front: nn.Module) -> dict[str, str]:
    stages = (type(stage).__name__ for stage in front._modules.values())
    return {old: new for stage in stages for old, new in _MOVED.get(stage, {}).items()}


class _InItsStage(Forwarded):
    """A front end has this name only if it holds the stage that the thing has moved to."""

    def _path(self, front: nn.Module) -> str:
        if self.path not in (moved := _moved_names(front)):
            raise AttributeError(self.path)
        return moved[self.path]

    def __get__(self, front: Any, _kind: type | None = None) -> Any:
        if front is None:
            return self
        if self.path in vars(front):
            return vars(front)[self.path]
        return attrgetter(self._path(front))(front)

    def __set__(self, front: Any, value: Any) -> None:
        if self.path in _moved_names(front):
            set_at(front, self._path(front), value)
        else:
            vars(front)[self.path] = value


def _first_step(kind: str) -> property:
    return property(lambda front: next((s for s in front.steps if type(s).__name__ == kind), None))


FRONTEND_NAMES: dict[str, Any] = {
    **{old: _InItsStage(old) for moved in _MOVED.values() for old in moved},
    **{n: Forwarded(f"conditioning.{n}") for n in ("remove_offset", "pre_emphasize", "level")},
    **{n: Forwarded(f"spectrum.{n}") for n in ("spectrogram", "bank")},
    "cepstra": _first_step("Cepstra"),
    "rasta": _first_step("Rasta"),
    "normalize": _first_step("MeanNormalization"),
    "deltas": _first_step("Deltas"),
}
HMM_NAMES = {
    name: Forwarded(f"decoder.{name}")
    for name in (
        "word_penalty",
        "repeat_penalty",
        "acoustic_scale",
        "calibration",
        "rejection_threshold",
    )
}


def with_names(names: Mapping[str, Any]) -> Callable[[Class], Class]:
    """Decorates a class, so that only the use of an old name pays for its translation."""

    def decorate(kind: Class) -> Class:
        for name, descriptor in names.items():
            setattr(kind, name, descriptor)
        return kind

    return decorate


def _renamed(path: str, names: dict[str, str]) -> str:
    for start in sorted(names, key=len, reverse=True):
        if f"{path}.".startswith(f"{start}."):
            return names[start] + path.removeprefix(start)
    return path


def rename_keys(front: nn.Module, state: dict[str, Tensor], prefix: str) -> None:
    """Those of a front end's state dict from release 0.1.0."""
    names = _moved_names(front)
    for key in [key for key in state if key.startswith(prefix)]:
        state[prefix + _renamed(key.removeprefix(prefix), names)] = state.pop(key)


def follow_generation(module: Any, state: Mapping[str, Tensor], prefix: str) -> None:
    """A state dict brings its own generation of the network whose keys start with ``prefix``."""

    def holds(keys: tuple[str, ...]) -> bool:
        return any(f"{prefix}{at}{key}" in state for at in ("", "network.") for key in keys)

    wanted = "v1" if holds(_FIRST_WEIGHTS) else "v2" if holds(_SECOND_WEIGHTS) else None
    if wanted is not None and (wanted == "v1") != (module.weights == "v1"):
        settings = {id(tensor) for tensor in tunable_settings(module).values()}
        is_trained = any(p.requires_grad for p in module.parameters() if id(p) not in settings)
        module.reconfigure(weights=wanted)
        for parameter in (p for p in module.parameters() if id(p) not in settings):
            parameter.requires_grad_(is_trained)


def checksummed_tensors(module: nn.Module) -> dict[str, Tensor]:
    """What the checksum of a folder's weights has always covered, under the first names."""
    tunables = tunable_settings(module).items()
    settings = {path for path, tensor in tunables if not isinstance(tensor, nn.Parameter)}
    moved = _moved_names(module) if hasattr(module, "plan") else {}
    first_names = {new: old for old, new in moved.items()}
    return {
        _renamed(key, first_names): tensor
        for key, tensor in module.state_dict().items()
        if key not in settings and not key.endswith(EXTRA_STATE)
    }


def frontend_of_version(described: dict[str, Any], version: int) -> dict[str, Any]:
    """A model file of version 1 names no generation of weights, since there was only one."""
    return described | {"weights": "v1"} if version == 1 and "tracker" in described else described


def recorded_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Those of an output folder's manifest, as today's release would have written them."""
    from torch_pitchasr.dsp.framing import Framing
    from torch_pitchasr.dsp.stage import describe, rebuild

    today: dict[str, Any] = {"changes": {}} | settings
    if {"sample_rate", "hop_duration"} <= settings.keys():
        # Release 0.1.0 wrote the durations that were asked for.
        names = "sample_rate", "frame_duration", "hop_duration", "center"
        today |= vars(Framing(**{name: settings[name] for name in names if name in settings}).true)
    for name, value in settings.items():
        text = repr(value) if isinstance(value, dict | list) else ""
        if "'stage'" in text and "'foreign'" not in text:
            today[name] = describe(rebuild(value))  # Release 0.2.0 wrote the arguments as given.
    return today
