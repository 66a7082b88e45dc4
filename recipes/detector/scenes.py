"""Several talkers in turn, loud and quiet, with pauses and noise between them."""

import argparse
import math
import random

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE
from recipes.broad.rooms import heard_through
from recipes.broad.scenes import NOISE_SHARES, Studio
from recipes.english.labels import FRAMING
from recipes.english.speakers import Speakers
from torch_pitchasr.hmm.topology import SILENCE_STATES

_ACROSS_A_ROOM, _NOISE_ALONE, _NOISE_BY_TURN = 0.3, 0.06, 0.35
"""Shares of the scenes. In the last, each turn brings its own noise, as joined clips do."""
_MOST_DECIBELS_APART = 26
_NOISE_SHARES = {**NOISE_SHARES, "music": 0.13, "melody": 0.08}
"""What has a pitch is what a detector that is built on pitch would mistake."""


class Conversations:
    def __init__(self, options: argparse.Namespace, part: str, aligner: pa.Recognizer) -> None:
        self.speakers = Speakers(options, part, aligner, [corpora.speech])
        self.studio, self.hertz = Studio(options, part, RATE, _NOISE_SHARES), self.speakers.hertz

    def turn(self, samples: int, gains: np.ndarray, draw: random.Random) -> list[np.ndarray]:
        """A voice of power about 1 between pauses, and for each hop whether it speaks."""
        longest = draw.choice((RATE, 2 * RATE, samples))
        pool, recording, states = self.speakers.stretch(longest, draw)
        speed, before = 2 ** draw.gauss(0, 0.11), round(RATE * draw.uniform(0, 2.5) ** 1.2)
        size = before + round(recording.length / speed + RATE * draw.uniform(0, 1.5))
        size = min(samples, -(-size // RATE) * RATE)
        start = -round(before * speed)
        if recording.length > size and draw.random() < 0.3:
            start = draw.randrange(recording.length - size)
        take = self.studio.take(pool, recording, size, speed, start)
        voice = self.studio.voice(
            take, size, gains * self.studio.channel(draw, 0.6, False), draw, 0.15
        )
        hop = FRAMING.hop_length
        frames = (take.start + (np.arange(size // hop) + 0.5) * hop * take.speed) // hop
        is_word = (states < 0) | (states >= SILENCE_STATES)
        inside = (frames >= 0) & (frames < len(states))
        return [voice, inside & is_word[frames.clip(0, len(states) - 1).astype(int)]]

    def noise(self, samples: int, gains: np.ndarray, draw: random.Random) -> np.ndarray:
        snr = draw.uniform(-5, 15) if draw.random() < 0.65 else draw.uniform(15, 60)
        noise = 10 ** (-snr / 20) * self.studio.noise(samples, gains, draw) * (draw.random() < 0.95)
        return noise + 0.3 * self.studio.intrusions(samples, draw)

    def scene(self, samples: int, draw: random.Random) -> list[np.ndarray]:
        top = draw.choices((RATE, 3850, draw.uniform(4000, 7800)), (0.78, 0.15, 0.07))[0]
        gains = self.studio.channel(draw, draw.choice((0.4, 1)), top < 4000) * (self.hertz < top)
        room = self.speakers.rooms.draw(draw) if draw.random() < _ACROSS_A_ROOM else None
        has_voices, by_turn = draw.random() > _NOISE_ALONE, draw.random() < _NOISE_BY_TURN
        spread, parts, labels, levels = draw.uniform(0, _MOST_DECIBELS_APART), [], [], []
        while sum(map(len, parts)) < samples:
            voice, speaks = self.turn(samples, gains, draw)
            voice = has_voices * (voice if room is None else heard_through(room.talker, voice))
            levels.append(10 ** (-draw.uniform(0, spread) / 20))
            parts.append(
                levels[-1] * (voice + self.noise(len(voice), gains, draw) if by_turn else voice)
            )
            labels.append(speaks & has_voices)
        waveform = np.concatenate(parts)[:samples]
        if not by_turn:
            waveform += math.sqrt(min(levels) * np.mean(levels)) * self.noise(samples, gains, draw)
        if draw.random() < 0.05:
            waveform = self.studio.through_codec(waveform, draw)
        times = FRAMING.times(int(FRAMING.count(torch.tensor(samples)))).numpy()
        speech = np.concatenate(labels)[(times / FRAMING.hop_duration).astype(int)]
        return [np.float32(10 ** draw.uniform(-2.3, -1.2) * waveform), np.float32(speech)]

    def batch(self, draw: random.Random, seconds: float) -> list[Tensor]:
        each = draw.choice((3, 6, 10, 10, 15, 20))
        scenes = [self.scene(each * RATE, draw) for _ in range(math.ceil(seconds / each))]
        return [torch.from_numpy(np.stack(part)) for part in zip(*scenes, strict=True)]
