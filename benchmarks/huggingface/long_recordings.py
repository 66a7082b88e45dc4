"""Whisper on ten minutes with long noisy pauses: its errors, and the words that it invents.

A word from a voice in the noise is inserted but not invented, so noises without one are run too.
"""

import argparse
import random
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.huggingface.models import Model, fingerprint, kept, normalized
from recipes.held_out import RATE, without_voices
from recipes.peers.detectors import SILERO_HOP, silero
from torch_pitchasr.data.mixing import active_power
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.evaluation.results import error_counts
from torch_pitchasr.huggingface import feature_extractor

_FILES, _SECONDS, _SNR = 5, 600, 10
_PAUSES = 2, 40
"""Seconds after each sentence, at least and at most."""
Spans = Sequence[tuple[float, float]]


def recordings(options: argparse.Namespace, noises: Sequence[Tensor]) -> Iterator[pa.Clip]:
    """Each sentence and its pause lie in a noise of their own."""
    sentences, draw = material.sentences(options), random.Random(0)
    numbered = enumerate(draw.sample(sentences, len(sentences)))
    for file in range(_FILES):
        parts, words = [], []
        while sum(map(len, parts)) < _SECONDS * RATE:
            number, clip = next(numbered)
            speech = 0.03 * clip.waveform / active_power(clip.waveform, RATE) ** 0.5
            speech = pad(speech, (0, round(RATE * draw.uniform(*_PAUSES))))
            parts.append(pa.mix(speech, noises[number % len(noises)], _SNR, RATE, number))
            words += clip.words
        yield pa.Clip(str(file), torch.cat(parts), tuple(words))


def _heard(
    model: Model, extractor: Any, files: Sequence[pa.Clip], spans: Sequence[Spans]
) -> list[str]:
    return [
        " ".join(
            model.transcribe(extractor, file.waveform[round(a * RATE) : round(b * RATE)].numpy())
            for a, b in own
        )
        for file, own in zip(files, spans, strict=True)
    ]


def report(options: argparse.Namespace) -> str:
    noises = material.noises(options)
    sets = {"long": noises, "long, no voices": without_voices(noises)}
    return "\n".join(
        _table(options, name, list(recordings(options, own))) for name, own in sets.items()
    )


@torch.no_grad()
def _table(options: argparse.Namespace, name: str, files: Sequence[pa.Clip]) -> str:
    cut, detector = pa.Segmenting(), pa.SpeechDetector(RATE)
    ways = {
        "whole": [[(0, len(file.waveform) / RATE)] for file in files],
        "Silero's segments": [
            cut.in_seconds(silero(f.waveform.numpy()), 0, SILERO_HOP / RATE) for f in files
        ],
        "our segments": [cut(detector(file.waveform[None]))[0] for file in files],
    }
    said, rows = [normalized(" ".join(file.words)) for file in files], []
    for model in (Model(own) for own in options.models if "whisper" in own):
        systems = {way: (model.own_extractor, spans) for way, spans in ways.items()}
        systems["our segments and log-mels"] = feature_extractor(model.name), ways["our segments"]
        for system, (extractor, spans) in systems.items():
            seconds = sum(end - start for own in spans for start, end in own)
            key = f"{name}, {system} {fingerprint(extractor)} {seconds:.1f}"
            texts = kept(options, model, key, partial(_heard, model, extractor, files, spans))
            words, *errors = np.sum(list(map(error_counts, said, map(normalized, texts))), 0)
            rows.append([model.name, system, f"{100 * sum(errors) / words:.1f}", str(errors[-1])])
    header = f"{name}: {sum(map(len, said))} words", "Whisper hears", "errors, %", "words inserted"
    return markdown_table(header, rows)
