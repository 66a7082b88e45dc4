"""Pitch-based, noise-robust speech recognition as batched, differentiable PyTorch modules."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "Clip": "data.clips",
    "PitchTrack": "pitch",
    "Recognizer": "recognizer",
    "evaluate": "evaluation.protocol",
    "frontend": "frontends",
    "list_frontends": "frontends",
    "load_audio": "io.audio",
    "mix": "data.mixing",
    "pitch_tracker": "pitch",
    "train": "training.baum_welch",
}
__all__ = [
    "Clip",
    "PitchTrack",
    "Recognizer",
    "evaluate",
    "frontend",
    "functional",
    "list_frontends",
    "load_audio",
    "mix",
    "pitch_tracker",
    "train",
]

if TYPE_CHECKING:
    from torch_pitchasr import functional
    from torch_pitchasr.data.clips import Clip
    from torch_pitchasr.data.mixing import mix
    from torch_pitchasr.evaluation.protocol import evaluate
    from torch_pitchasr.frontends import frontend, list_frontends
    from torch_pitchasr.io.audio import load_audio
    from torch_pitchasr.pitch import PitchTrack, pitch_tracker
    from torch_pitchasr.recognizer import Recognizer
    from torch_pitchasr.training.baum_welch import train


def __getattr__(name: str) -> Any:
    if name == "functional":
        return importlib.import_module(f"{__name__}.functional")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
