"""Batches of scenes at 16 kHz, each with its voice alone."""

import argparse
import math
import random

import numpy as np
import torch
from torch import Tensor

from recipes.broad import corpora
from recipes.broad.common_voice import common_voice
from recipes.broad.pool import RATE, Pool, Recording
from recipes.broad.rooms import Rooms, heard_through, with_early_part
from recipes.broad.scenes import Studio, Take

SHARES = {
    **{"librispeech": 0.36, "common voice": 0.27, "voices": 0.2, "speechocean": 0.1},
    **{"commands": 0.02, "an4": 0.05},
}
LEAST_CLARITY = 30
"""Decibels over its own noise that a recording needs, to be taken for clean."""
_LEAST_CLARITY_OF_COMMON_VOICE = 38
"""Its pauses are often gated, so they say less of the noise under the speech."""
_ACROSS_A_ROOM = 0.3


class Examples:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.studio, self.rooms = Studio(options, part, RATE), Rooms(options, part)
        self.by_corpus: dict[str, tuple[Pool, list[Recording]]] = {}
        for pool, least in (
            (corpora.speech(options, part), LEAST_CLARITY),
            (common_voice(options, part), _LEAST_CLARITY_OF_COMMON_VOICE),
        ):
            clear = corpora.Voices(pool, SHARES, least).by_corpus
            self.by_corpus |= {corpus: (pool, recordings) for corpus, recordings in clear.items()}
        self.hertz = np.linspace(0, RATE / 2, 257)

    def recording(self, draw: random.Random) -> tuple[Pool, Recording]:
        (corpus,) = draw.choices(list(self.by_corpus), [SHARES[name] for name in self.by_corpus])
        pool, recordings = self.by_corpus[corpus]
        return pool, draw.choice(recordings)

    def scene(self, samples: int, draw: random.Random) -> list[np.ndarray]:
        speed = 2 ** draw.gauss(0.03, 0.11)
        take = self.studio.random_take(*self.recording(draw), samples, speed, draw)
        return self.around(take, samples, draw)

    def around(self, take: Take, samples: int, draw: random.Random) -> list[np.ndarray]:
        """The mixture and its voice, whose active power is about 1, without late echoes."""
        studio = self.studio
        top = draw.choices((RATE, 3900, draw.uniform(4000, 7800)), (0.86, 0.1, 0.04))[0]
        gains = studio.channel(draw, draw.choice((0.3, 0.6, 1.2)), telephone=False) * (
            self.hertz < top
        )
        heard = voice = studio.render(take, samples, gains * (self.hertz > 40))
        kind, noise = draw.random(), studio.intrusions(samples, draw)
        far = draw.random() < _ACROSS_A_ROOM
        if kind < 0.96:
            least = 0 if far else -5
            snr = draw.uniform(least, 20) if draw.random() < 0.85 else draw.uniform(20, 40)
            noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        if far:
            room = self.rooms.draw(draw)
            heard, voice = with_early_part(room.talker, voice)
            noise = heard_through(room.noise, noise) if draw.random() < 0.6 else noise
        gain, has_voice = studio.dropout(samples, draw), kind > 0.02
        return [(heard * has_voice + noise) * gain, voice * has_voice * gain]

    def batch(self, draw: random.Random, seconds: float) -> list[Tensor]:
        each = draw.choice((1.2, 2, 3, 3, 4, 4, 6))
        scenes = [self.scene(round(each * RATE), draw) for _ in range(math.ceil(seconds / each))]
        return [torch.from_numpy(np.stack(part)).float() for part in zip(*scenes, strict=True)]

    def listening_set(
        self, count: int, in_rooms: bool = False, samples: int = 5 * RATE
    ) -> list[Tensor]:
        """Read sentences in noise at 0 to 20 dB, or in rooms at 10 to 30, with no other damage."""
        draw, flat, pairs = random.Random(0), np.ones(257), []
        pool, read = self.by_corpus["librispeech"]
        chosen = draw.sample([recording for recording in read if recording.length > samples], count)
        for index, recording in enumerate(chosen):
            heard = voice = pool.read(recording, 0, samples) / math.sqrt(recording.power)
            noise = 10 ** (-index / count - in_rooms / 2) * self.studio.noise(samples, flat, draw)
            if in_rooms:
                heard, voice = with_early_part(self.rooms.draw(draw).talker, voice)
            pairs.append([heard + noise, voice])
        return [0.02 * torch.tensor(np.stack(part)).float() for part in zip(*pairs, strict=True)]
