"""Any of our modules to a file, and back."""

from pathlib import Path
from typing import Any

from torch_pitchasr.io.modules import Savable, read_module, write_module
from torch_pitchasr.io.pronouncers import read_pronouncer, write_pronouncer
from torch_pitchasr.io.weights import kind_of
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.text.pronouncer import Pronouncer


def save(module: Savable | Recognizer | Pronouncer, path: str | Path) -> None:
    """Write a front end, an enhancer, a tracker, a detector, a recogniser or a pronouncer.

    The file is safetensors and holds no code, so a module with a stage of your own is refused.
    """
    if isinstance(module, Recognizer):
        module.save(path)
    elif isinstance(module, Pronouncer):
        write_pronouncer(module, path)
    else:
        write_module(module, path)


def load(path: str | Path) -> Any:
    """What :func:`save` wrote, on the CPU."""
    readers: dict[str | None, Any] = {"recognizer": Recognizer.load, "pronouncer": read_pronouncer}
    return readers.get(kind_of(path), read_module)(path)
