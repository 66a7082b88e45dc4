"""Any of our modules to a file, and back."""

from pathlib import Path
from typing import Any

from torch_pitchasr.io.modules import Savable, read_module, write_module
from torch_pitchasr.io.weights import kind_of
from torch_pitchasr.recognizer import Recognizer


def save(module: Savable | Recognizer, path: str | Path) -> None:
    """Write a front end, an enhancer, a tracker or a recogniser, with its weights and settings.

    The file is safetensors and holds no code, so a module with a stage of your own is refused.
    """
    if isinstance(module, Recognizer):
        module.save(path)
    else:
        write_module(module, path)


def load(path: str | Path) -> Any:
    """What :func:`save` wrote, on the CPU."""
    return Recognizer.load(path) if kind_of(path) == "recognizer" else read_module(path)
