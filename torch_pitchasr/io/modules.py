"""A front end, an enhancer, a tracker or a detector as one model file."""

from pathlib import Path
from typing import Any

import torch_pitchasr.features.network_inputs  # noqa: F401  Only model files name its stage.
from torch_pitchasr.denoisers import as_enhancer, as_frontend
from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.packaged import LATEST, PACKAGED
from torch_pitchasr.dsp.stage import describe, rebuild
from torch_pitchasr.dsp.submodule import on_host
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.frontends.copies import check_same
from torch_pitchasr.frontends.named import NAMED
from torch_pitchasr.io.weights import BUILD_ERRORS, load_weights, save_weights
from torch_pitchasr.pitch import PitchTracker

Savable = Frontend | Enhancer | PitchTracker | SpeechDetector
KINDS: dict[str, type] = {
    "front end": Frontend,
    "enhancer": Enhancer,
    "tracker": PitchTracker,
    "detector": SpeechDetector,
}


def description_of(module: Savable) -> dict[str, Any]:
    """What builds it, but for the weights, which a model file holds itself."""
    described = module.describe() if isinstance(module, Frontend) else describe(module)
    return _without_weight_files(described)


def _without_weight_files(described: Any) -> Any:
    if isinstance(described, list):
        return list(map(_without_weight_files, described))
    if not isinstance(described, dict):
        return described
    return {
        name: LATEST
        if name.endswith("weights") and value not in PACKAGED
        else _without_weight_files(value)
        for name, value in described.items()
    }


def restored(described: dict[str, Any], tensors: dict[str, Any] | None = None) -> Savable:
    """Without ``tensors``, it has the packaged weights."""
    module = rebuild(described) if "stage" in described else frontend(**described)
    if tensors is not None:
        module.load_state_dict(tensors)
    return module


def check_restorable(module: Savable) -> None:
    """Raise an error that says why, unless a file would give it back whole."""
    try:
        check_same(module, restored(description_of(module), module.state_dict()))
    except RuntimeError as error:
        raise ValueError(f"its parts were changed after it was built ({error})") from error


def write_module(module: Savable, path: str | Path) -> None:
    kind = next((name for name, kind in KINDS.items() if isinstance(module, kind)), None)
    if kind is None:
        raise TypeError(
            f"a {type(module).__name__} is no front end, enhancer, tracker, detector or recogniser"
        )
    try:
        check_restorable(module)
    except ValueError as error:
        raise ValueError(
            f"{path}: the {kind} could not be restored from a file, since {error}"
        ) from error
    save_weights(path, kind, module.state_dict(), description_of(module))


@on_host
def read_module(path: str | Path, *kinds: str) -> Any:
    """The module in a file of one of these kinds, or of any."""
    tensors, described, _ = load_weights(path, *kinds or KINDS)
    try:
        return restored(described, tensors).eval()
    except BUILD_ERRORS as error:
        raise ValueError(f"{path}: this release cannot build the module ({error})") from error


def as_module(given: Any, *kinds: str) -> Any:
    """``given``, or the module in the file that it names. A denoiser becomes one of ``kinds``."""
    wanted: dict[str, Any] = {"enhancer": as_enhancer, "front end": as_frontend}
    convert = next((wanted[kind] for kind in kinds if kind in wanted), None)
    if not isinstance(given, str | Path):
        return convert(given) if convert and isinstance(given, Enhancer | Frontend) else given
    module = read_module(given, *dict.fromkeys([*kinds, *(wanted if convert else ())]))
    try:
        return as_module(module, *kinds)
    except ValueError as error:
        raise ValueError(f"{given}: {error}") from error


def frontend_in(given: Any) -> Frontend | None:
    """The front end that is given as a module or as its file. None for a name, or for nothing."""
    if isinstance(given, str) and (
        given in NAMED or not (Path(given).suffix or Path(given).is_file())
    ):
        return None
    return as_module(given, "front end")
