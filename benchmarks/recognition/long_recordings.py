"""Orders and other talk in files of ten minutes: as files, cut into clips, and heard live."""

import argparse
import random
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.recognition import systems
from benchmarks.recognition.live import delays_in_words, listened
from benchmarks.recognition.orders import USUAL_SNR, above, are_right, kitchen, orders
from benchmarks.recognition.refusals import judging_sphinx, sphinx_refusal
from recipes.common import cached
from recipes.english.orders import Orders
from recipes.held_out import RATE
from recipes.peers.detectors import SILERO_HOP, silero
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.passages import STRETCHES

_FILE_SECONDS = 600
Phrases = list[Sequence[Any]]
"""The timed words of each phrase in a recording."""


class Recording(NamedTuple):
    waveform: Tensor
    spans: list[tuple[int, int]]
    """The samples of each order."""


def recordings(task: Orders, talk: Sequence[pa.Clip], noise: Tensor) -> Iterator[Recording]:
    """Each order is followed by a pause, and every third by a sentence and another pause."""
    draw, sentences, waiting = random.Random(0), cycle(talk), list(enumerate(task.clips))
    while waiting:
        waveform = noise.roll(draw.randrange(len(noise))).repeat(
            2 * _FILE_SECONDS * RATE // len(noise)
        )
        place, spans = RATE, []
        while waiting and place < _FILE_SECONDS * RATE:
            number, order = waiting.pop(0)
            spans.append((place, place + len(order.waveform)))
            for clip in [order, next(sentences)] if number % 3 == 2 else [order]:
                part = waveform[place : place + len(clip.waveform)]
                part += above(clip.waveform, part, USUAL_SNR)
                place += len(part) + round(RATE * draw.uniform(1, 10))
        yield Recording(waveform[:place] / (2 * waveform[:place].abs().max()), spans)


def scores(task: Orders, files: Sequence[Recording], found: Sequence[Phrases]) -> list[str]:
    """The orders that are right, and the phrases in ten minutes that lie on no order."""
    heard, unsaid = [], 0
    for file, phrases in zip(files, found, strict=True):
        middles = [RATE * (words[0].start + words[-1].end) / 2 for words in phrases]
        unsaid += len(phrases)
        for start, stop in file.spans:
            own = [p for p, middle in zip(phrases, middles, strict=True) if start <= middle < stop]
            heard.append([word for words in own for word in words])
            unsaid -= bool(own)
    seconds = sum(len(file.waveform) for file in files) / RATE
    return [f"{100 * are_right(task, heard).mean():.1f}", f"{unsaid * 600 / seconds:.2f}"]


def by_sphinx(options: argparse.Namespace, grammar: str, files: Sequence[Recording]) -> list[Any]:
    """The segments of each stretch of speech that Silero finds, by our rules for stretches."""
    peer, found = judging_sphinx(options, grammar), []
    for file in files:
        found.append([])
        for start, end in STRETCHES.in_seconds(silero(file.waveform.numpy()), 0, SILERO_HOP / RATE):
            parts = peer.segments(file.waveform[round(start * RATE) : round(end * RATE)])
            found[-1].append([p._replace(start=p.start + start, end=p.end + start) for p in parts])
    return found


def report(options: argparse.Namespace) -> str:
    task = orders(options)
    said = {clip.words for clip in task.clips}
    talk = [clip for clip in material.sentences(options, 3) if clip.words not in said]
    files = list(recordings(task, random.Random(0).sample(talk, len(talk)), kitchen(options)))
    model, refusal = pa.Recognizer.english(grammar=task.grammar), sphinx_refusal(options)
    clips = [pa.Clip("", file.waveform[a:b]) for file in files for a, b in file.spans]
    single = 100 * are_right(task, systems.recognized(model, clips)).mean()
    live = [listened(model, file.waveform) for file in files]
    path = systems.sphinx_file(options, f"long recordings {len(clips)}")
    theirs = cached(path, partial(by_sphinx, options, task.grammar, files))
    found = {
        "ours": [[p.words for p in model.phrases(file.waveform, n_best=1)[0]] for file in files],
        "ours, live": [[phrase.words for phrase in own.phrases] for own in live],
        "PocketSphinx behind Silero": [list(filter(None, map(refusal, own))) for own in theirs],
    }
    rows = [["ours, on the orders cut out", f"{single:.1f}", ""]]
    rows += [[system, *scores(task, files, phrases)] for system, phrases in found.items()]
    header = f"{len(files)} files", "orders right, %", "phrases that nobody said, in ten minutes"
    delays = np.concatenate([own.delays for own in live])
    speed = sum(len(file.waveform) for file in files) / RATE / sum(own.seconds for own in live)
    timing = f"Live: {delays_in_words(delays)}, at {speed:.0f} times real time.\n"
    return f"{markdown_table(header, rows)}\n{timing}"
