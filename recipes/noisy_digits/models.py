"""Acoustic models for any front end, trained once and kept."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import torch_pitchasr as pa
from recipes.common import stage
from recipes.noisy_digits.data import RATE, STATES, Material, perturbed, training_set
from torch_pitchasr.data import in_conditions


class Acoustics(NamedTuple):
    """What an HMM is trained on."""

    frontend: str
    settings: tuple[tuple[str, Any], ...] = ()
    snrs: tuple[float, ...] = (math.inf,)
    """Of the training noise that is added. Infinity is none."""
    training: tuple[tuple[str, Any], ...] = ()

    @property
    def key(self) -> str:
        parts = [f"{name}={value}" for name, value in self.settings + self.training]
        return ",".join(
            [self.frontend, *parts, *(f"{snr:g}dB" for snr in self.snrs if snr < math.inf)]
        )


class Models:
    """The draft model has not seen the dev speakers, so that settings can be chosen on them.

    It is trained without speed perturbation, to save time. The final one has all the material.
    """

    def __init__(self, speech: Material, folder: Path) -> None:
        self.speech = speech
        self.folder = folder
        self._clips: dict[bool, list[pa.Clip]] = {}

    def clips(self, final: bool) -> list[pa.Clip]:
        if final not in self._clips:
            draft = self.speech.train, self.speech.fsdd[::2], (1.0,)
            self._clips[final] = training_set(self.speech, True) if final else perturbed(*draft)
        return self._clips[final]

    def get(self, acoustics: Acoustics, final: bool) -> pa.Recognizer:
        path = self.folder / f"{acoustics.key}.{'final' if final else 'draft'}.safetensors"
        if not path.exists():
            # One clean flat-start mfcc model guides all others, so they share their alignments.
            first = acoustics == GUIDE
            guide = None if first or acoustics.snrs != GUIDE.snrs else self.get(GUIDE, final)
            with stage(f"training {path.stem}"):
                noises = list(self.speech.dev_noises.values())
                clips = in_conditions(self.clips(final), noises, acoustics.snrs, RATE)
                front = pa.frontend(acoustics.frontend, RATE, **dict(acoustics.settings))
                # The material has its own silences, and this protocol adds no other noise.
                training = {"states": STATES, "augment": False, **dict(acoustics.training)}
                pa.train(clips, front, guide=guide, **training).save(path)
        return pa.Recognizer.load(path)


GUIDE = Acoustics("mfcc")
LOG_MEL = Acoustics("fbank")
