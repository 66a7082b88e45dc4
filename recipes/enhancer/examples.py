"""Batches of scenes at 16 kHz, each with its voice alone."""

import argparse
import math
import random

import numpy as np
import torch
from torch import Tensor

from recipes.broad import corpora
from recipes.broad.pool import RATE
from recipes.broad.scenes import Studio

SHARES = {"librispeech": 0.5, "voices": 0.27, "speechocean": 0.14, "commands": 0.03, "an4": 0.06}
LEAST_CLARITY = 30
"""Decibels over its own noise that a recording needs, to be taken for clean."""


class Examples:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.studio, self.pool = Studio(options, part, RATE), corpora.speech(options, part)
        self.voices = corpora.Voices(self.pool, SHARES, LEAST_CLARITY)
        self.hertz = np.linspace(0, RATE / 2, 257)

    def scene(self, samples: int, draw: random.Random) -> list[np.ndarray]:
        """The mixture and its voice, whose active power is about 1. A room stays in the voice."""
        studio, recording = self.studio, self.voices.draw(draw)
        speed = 2 ** draw.gauss(0.03, 0.11)
        take = studio.random_take(self.pool, recording, samples, speed, draw)
        top = draw.choices((RATE, 3900, draw.uniform(4000, 7800)), (0.86, 0.1, 0.04))[0]
        gains = studio.channel(draw, draw.choice((0.3, 0.6, 1.2)), telephone=False) * (
            self.hertz < top
        )
        voice = studio.voice(take, samples, gains * (self.hertz > 40), draw, in_room=0.12)
        kind, noise = draw.random(), studio.intrusions(samples, draw)
        if kind < 0.02:
            voice = 0 * voice
        if kind < 0.96:
            snr = draw.uniform(-5, 20) if draw.random() < 0.85 else draw.uniform(20, 40)
            noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        gain = studio.dropout(samples, draw)
        return [(voice + noise) * gain, voice * gain]

    def batch(self, draw: random.Random, seconds: float) -> list[Tensor]:
        each = draw.choice((1.2, 2, 3, 3, 4, 4, 6))
        scenes = [self.scene(round(each * RATE), draw) for _ in range(math.ceil(seconds / each))]
        return [torch.from_numpy(np.stack(part)).float() for part in zip(*scenes, strict=True)]

    def listening_set(self, count: int, samples: int = 5 * RATE) -> list[Tensor]:
        """Read sentences in noise at 0 to 20 dB, with no other damage."""
        draw, flat, pairs = random.Random(0), np.ones(257), []
        sentences = [r for r in self.voices.by_corpus["librispeech"] if r.length > samples]
        for index, recording in enumerate(draw.sample(sentences, count)):
            voice = self.pool.read(recording, 0, samples) / math.sqrt(recording.power)
            noise = 10 ** (-index / count) * self.studio.noise(samples, flat, draw)
            pairs.append([voice + noise, voice])
        return [0.02 * torch.tensor(np.stack(part)).float() for part in zip(*pairs, strict=True)]
