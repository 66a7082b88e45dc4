"""Whole sentences, each in a scene of its own, that together fill one of Whisper's windows."""

import argparse
import random
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recipes.broad.pool import RATE
from recipes.broad.teachers import transcripts
from recipes.enhancer.examples import Examples

_WINDOW, _LONGEST, _TRIES = 30 * RATE, 16 * RATE, 12
_FAINT_NOISE = 2e-3
"""Beside a voice of power 1. Or the target would hold digital silence, which no room does."""


class Sentence(NamedTuple):
    noisy: Tensor
    clean: Tensor
    text: str


class Windows:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.examples, self.said = Examples(options, part), {}
        for pool in {pool.path: pool for pool, _ in self.examples.by_corpus.values()}.values():
            if untranscribed := [r for r in pool.recordings if not r.words]:
                self.said |= transcripts(options, pool, untranscribed)

    def draw(self, draw: random.Random) -> list[Sentence]:
        sentences, room, level = [], _WINDOW, 10 ** draw.uniform(-1.9, -0.9)
        for _ in range(_TRIES):
            (pool, recording), speed = self.examples.recording(draw), 2 ** draw.gauss(0.02, 0.09)
            words = recording.words or getattr(self.said.get(recording.id), "words", ())
            samples = round(recording.length / speed / 320) * 320
            if len(words) < 3 or samples > min(room, _LONGEST):
                continue
            take = self.examples.studio.take(pool, recording, samples, speed, 0)
            hiss = _FAINT_NOISE * np.random.default_rng(draw.getrandbits(32)).normal(size=samples)
            scene = self.examples.around(take, samples, draw)
            text = f"{' '.join(words).capitalize()}." if scene[1].any() else ""
            recorded = (torch.tensor(level * (x + hiss)).float().clamp(-1, 1) for x in scene)
            sentences.append(Sentence(*recorded, text))
            room -= samples
        return sentences or self.draw(draw)
