"""A pronouncer as a model file, or as a part of a recogniser's."""

import functools
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.io.weights import BUILD_ERRORS, load_weights, save_weights
from torch_pitchasr.text.pronouncer import Pronouncer

KIND = "pronouncer"


def taken_apart(pronouncer: Pronouncer) -> tuple[dict[str, Tensor], dict[str, Any]]:
    settings = {"letters": pronouncer.letters, "phones": pronouncer.phones}
    return pronouncer.network.state_dict(), settings


def put_together(tensors: dict[str, Tensor], settings: dict[str, Any]) -> Pronouncer:
    pronouncer = Pronouncer(**settings)
    pronouncer.network.requires_grad_(False).load_state_dict(tensors)
    return pronouncer


def write_pronouncer(pronouncer: Pronouncer, path: str | Path) -> None:
    save_weights(path, KIND, *taken_apart(pronouncer))


def read_pronouncer(path: str | Path) -> Pronouncer:
    tensors, settings, _ = load_weights(path, KIND)
    try:
        return put_together(tensors, settings)
    except BUILD_ERRORS as error:
        raise ValueError(f"{path}: this release cannot build the model ({error})") from error


@functools.cache
def english_pronouncer() -> Pronouncer:
    return read_pronouncer(ASSETS / "pronouncer.safetensors")
