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
from torch_pitchasr.io.pronouncers import english_pronouncer, put_together, taken_apart
from torch_pitchasr.io.weights import BUILD_ERRORS, load_weights, save_weights
from torch_pitchasr.search.grammar import Grammar, WordArc
from torch_pitchasr.search.verifier import Verifier
from torch_pitchasr.text.lexicon import Lexicon
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.vocabulary import ENGLISH_PHONES

Model = TypeVar("Model", bound=nn.Module)
_PRONOUNCER, _VERIFIER = "pronouncer.", "verifier."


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
    pronouncer = recognizer.pronouncer
    if pronouncer is not None and pronouncer is not english_pronouncer():
        weights, settings["pronouncer"] = taken_apart(pronouncer)
        tensors |= {_PRONOUNCER + name: tensor for name, tensor in weights.items()}
    if (verifier := recognizer.hmm.verifier) is not None:
        tensors |= verifier.network.state_dict(prefix=_VERIFIER)
    decoding = {
        name: getattr(recognizer, name) for name in ("pmc", "beam", "grammar", "reject", "spot")
    }
    save_weights(path, "recognizer", tensors, settings | decoding)


def read_recognizer(build: Callable[..., Model], path: str | Path, front: Frontend | None) -> Model:
    tensors, settings, version = load_weights(path, "recognizer")
    try:
        described, options = settings.pop("frontend"), settings.pop("hmm")
        if (packed := tensors.pop("lexicon", None)) is not None:
            options["lexicon"] = Lexicon.unpack(packed.numpy().tobytes())
        if settings.get("grammar"):
            arcs, *kind = settings["grammar"]
            settings["grammar"] = Grammar(
                [WordArc(*arc)._replace(tags=tuple(arc[4])) for arc in arcs], *kind
            )
        hmm = (HMM if packed is None else PhoneHMM)(**options)
        if isinstance(hmm, PhoneHMM):
            hmm.pronouncer = _pronouncer(tensors, settings.pop("pronouncer", None), hmm.phones)
        if weights := _taken_out(tensors, _VERIFIER):
            hmm.verifier = Verifier(len(hmm.units))
            hmm.verifier.network.load_state_dict(weights)
        recognizer = build(front or _frontend(described, version), hmm, **settings)
        recognizer.load_state_dict(tensors)
    except (*BUILD_ERRORS, lzma.LZMAError) as error:
        raise ValueError(f"{path}: this release cannot build the model ({error})") from error
    return recognizer


def _pronouncer(
    tensors: dict[str, Any], settings: dict[str, Any] | None, phones: list[str]
) -> Pronouncer | None:
    """The file's own, which is taken out of ``tensors``, or for English phones the packaged one."""
    if settings is None:
        return english_pronouncer() if set(phones) == ENGLISH_PHONES else None
    return put_together(_taken_out(tensors, _PRONOUNCER), settings)


def _taken_out(tensors: dict[str, Any], prefix: str) -> dict[str, Any]:
    own = [name for name in tensors if name.startswith(prefix)]
    return {name.removeprefix(prefix): tensors.pop(name) for name in own}


def _frontend(described: dict[str, Any] | None, version: int) -> Frontend:
    if described is None:
        raise ValueError("it has stages of your own; pass its front end as frontend=")
    return frontend(**released.frontend_of_version(described, version))
