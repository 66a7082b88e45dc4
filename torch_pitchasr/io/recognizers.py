"""A recogniser as one model file."""

import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import nn

from torch_pitchasr import released
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.io.modules import check_restorable, description_of
from torch_pitchasr.io.weights import BUILD_ERRORS, load_weights, save_weights
from torch_pitchasr.search.grammar import Grammar, WordArc
from torch_pitchasr.text.lexicon import Lexicon

Model = TypeVar("Model", bound=nn.Module)


def write_recognizer(recognizer: Any, path: str | Path, own_stages: bool) -> None:
    try:
        if not own_stages:
            check_restorable(recognizer.frontend)
    except ValueError as error:
        raise ValueError(
            f"{path}: the front end could not be restored from a file, since {error}; "
            "save with own_stages=True, and load with frontend="
        ) from error
    tensors, hmm = recognizer.state_dict(), recognizer.hmm.settings
    if "lexicon" in hmm:
        tensors["lexicon"] = torch.frombuffer(
            bytearray(hmm.pop("lexicon").packed()), dtype=torch.uint8
        )
    settings = {"frontend": None if own_stages else description_of(recognizer.frontend), "hmm": hmm}
    decoding = {name: getattr(recognizer, name) for name in ("pmc", "beam", "grammar", "reject")}
    save_weights(path, "recognizer", tensors, settings | decoding)


def read_recognizer(build: Callable[..., Model], path: str | Path, front: Frontend | None) -> Model:
    tensors, settings, version = load_weights(path, "recognizer")
    try:
        described, options = settings.pop("frontend"), settings.pop("hmm")
        if (packed := tensors.pop("lexicon", None)) is not None:
            options["lexicon"] = Lexicon.unpack(packed.numpy().tobytes())
        if settings.get("grammar"):
            arcs, is_loop = settings["grammar"]
            settings["grammar"] = Grammar(
                [WordArc(*arc)._replace(tags=tuple(arc[4])) for arc in arcs], is_loop
            )
        hmm = (HMM if packed is None else PhoneHMM)(**options)
        recognizer = build(front or _frontend(described, version), hmm, **settings)
        recognizer.load_state_dict(tensors)
    except (*BUILD_ERRORS, lzma.LZMAError) as error:
        raise ValueError(f"{path}: this release cannot build the model ({error})") from error
    return recognizer


def _frontend(described: dict[str, Any] | None, version: int) -> Frontend:
    if described is None:
        raise ValueError("it has stages of your own; pass its front end as frontend=")
    return frontend(**released.frontend_of_version(described, version))
