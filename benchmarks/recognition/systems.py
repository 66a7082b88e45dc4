"""Both recognisers behind one signature, with PocketSphinx tuned on the dev tasks as ours is."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import torch_pitchasr as pa
from recipes.common import cached
from recipes.english.decoding import weigh
from recipes.english.tasks import Task, Tasks
from recipes.held_out import RATE
from recipes.peers.recognizers import Sphinx
from torch_pitchasr.evaluation import Condition, score

Heard = list[Sequence[Any]]
"""For each clip, words that have a ``word`` and a ``confidence``."""
_SPHINX_CHOICES = {
    "wip": (0.65, 1e-2, 1e-4),
    "silprob": (0.005, 0.1, 0.5),
    "fillprob": (1e-8, 1e-3),
    "remove_noise": (True, False),
    "beams": (None, 1e-80),
}


def recognized(recognizer: pa.Recognizer, clips: Sequence[pa.Clip], rate: int = RATE) -> Heard:
    found = {}
    for batch in pa.data.clip_batches([c._replace(id=i) for i, c in enumerate(clips)], rate, 30):
        words = recognizer.recognize(*pa.data.pad_batch([clip.waveform for clip in batch]), rate)
        found |= {clip.id: own for clip, own in zip(batch, words, strict=True)}
    return [found[index] for index in range(len(clips))]


def by_streams(grammar: str, clips: Sequence[pa.Clip]) -> dict[str, Heard]:
    """Without rejection: the English model, and each of its streams alone."""
    model, heard = pa.Recognizer.english(grammar=grammar, reject=False), {}
    heard["ours"] = recognized(model, clips)
    for name, weights in ("neural stream", (0, 1)), ("missing-data stream", (0.4, 0)):
        weigh(model, *weights)
        heard[f"ours, {name}"] = recognized(model, clips)
    return heard


def accuracy(clips: Sequence[pa.Clip], heard: Heard) -> Any:
    return score([(Condition(), clips, [[w.word for w in words] for words in heard])]).accuracy()


def sphinx(grammar: str | None, beams: float | None = None, **settings: Any) -> Sphinx:
    return Sphinx(
        grammar, **dict.fromkeys(("beam", "wbeam", "pbeam") * bool(beams), beams), **settings
    )


def best_settings(tasks: Sequence[Task], **wider: Sequence[Any]) -> dict[str, Any]:
    """One setting at a time, by the mean of the logarithms of the tasks' error rates."""

    def cost(settings: dict[str, Any]) -> float:
        errors = []
        for task in tasks:
            peer = sphinx(task.grammar, **settings)
            heard = [peer.recognize(clip.waveform) for clip in task.inside]
            errors.append(100 - accuracy(task.inside, heard).value)
        return float(np.log(errors).mean())

    best, least = {}, cost({})
    for name, values in (_SPHINX_CHOICES | wider).items():
        for trial in [best | {name: value} for value in values[1:]]:
            if (found := cost(trial)) < least:
                best, least = trial, found
    return best


def sphinx_settings(options: argparse.Namespace) -> dict[str, Any]:
    def choose() -> dict[str, Any]:
        dev = Tasks(options)
        return best_settings([dev.commands(300), dev.sentences(80), dev.optional_words(60)])

    return cached(options.out / "sphinx" / "settings.pickle", choose)


def sphinx_file(options: argparse.Namespace, name: str) -> Path:
    return options.out / "sphinx" / ("dev" if options.dev else "test") / f"{name}.pickle"


def sphinx_heard(
    options: argparse.Namespace,
    name: str,
    grammar: str,
    clips: Sequence[pa.Clip],
    settings: Callable[[argparse.Namespace], dict[str, Any]] = sphinx_settings,
    **more: Any,
) -> Heard:
    def decode() -> Heard:
        peer = sphinx(grammar, **settings(options) | more)
        return [peer.recognize(clip.waveform) for clip in clips]

    return cached(sphinx_file(options, f"{name} {len(clips)}"), decode)
