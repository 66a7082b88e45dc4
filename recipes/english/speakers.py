"""Aligned speech in scenes: sentences, and words cut out of them as if said alone."""

import argparse
import math
import random
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recipes.broad import corpora
from recipes.broad.pool import RATE, Recording
from recipes.broad.scenes import Studio
from recipes.english.phones import FRAMING, Labels, cut, word_spans
from torch_pitchasr.hmm.topology import SILENCE_STATES

SHARES = {
    **{"librispeech": 0.6, "voices": 0.12, "speechocean": 0.13},
    **{"an4": 0.09, "commands": 0.05, "fsdd": 0.01},
}
_SHORTEST_CUT = 22
"""Frames. A shorter word is too reduced to stand for one said alone."""


class Stretch(NamedTuple):
    recording: Recording
    states: np.ndarray
    """For each of its frames; -1 where it is not known."""


class Speakers:
    def __init__(self, options: argparse.Namespace, part: str, labels: Labels) -> None:
        self.studio, self.pool = Studio(options, part, RATE), corpora.speech(options, part)
        self.voices, self.labels = corpora.Voices(self.pool, SHARES, least_clarity=8), labels
        for recordings in self.voices.by_corpus.values():
            recordings[:] = [recording for recording in recordings if recording.id in labels]
        self.hertz = np.linspace(0, RATE / 2, 257)

    def stretch(self, samples: int, draw: random.Random) -> Stretch:
        """A short scene mostly takes a word or a few, and best those that end before a pause."""
        recording = self.voices.draw(draw)
        states, numbers = self.labels[recording.id]
        first, stop, room = 0, len(states), 0.85 * samples / FRAMING.hop_length
        spans = word_spans(numbers)
        if len(spans) > 1 and samples <= 2 * RATE and draw.random() < 0.8:
            final = [span for span in spans if numbers[min(span[1], stop - 1)] < 0]
            ends = [
                b for a, b in (final if draw.random() < 0.5 else spans) if b - a >= _SHORTEST_CUT
            ]
            end = draw.choice(ends or [0])
            if starts := [a for a, _ in spans if 0 < end - a < room]:
                first, stop = draw.choice((starts[-1], draw.choice(starts))), end
                while stop < min(len(numbers), end + 15) and numbers[stop] < 0:
                    stop += 1
        return Stretch(cut(recording, first, stop), states[first:stop])

    def scene(self, samples: int, times: np.ndarray, draw: random.Random) -> list[np.ndarray]:
        """The waveform, and the state at each of ``times``."""
        studio, (recording, states) = self.studio, self.stretch(samples, draw)
        take = studio.random_take(self.pool, recording, samples, 2 ** draw.gauss(0, 0.11), draw)
        top = draw.choices((RATE, 3850, draw.uniform(4000, 7800)), (0.75, 0.17, 0.08))[0]
        gains = studio.channel(draw, draw.choice((0.4, 0.8, 1.5)), top < 4000) * (self.hertz < top)
        voice = studio.voice(take, samples, gains, draw, in_room=0.3)
        kind, noise = draw.random(), studio.intrusions(samples, draw)
        if kind < 0.96:
            snr = draw.uniform(-3, 15) if draw.random() < 0.62 else draw.uniform(15, 50)
            noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        frames = (take.start + times * RATE * take.speed) // FRAMING.hop_length
        spoken = (frames >= 0) & (frames < len(states)) & (kind > 0.04)
        waveform, gain = voice * (kind > 0.04) + noise, studio.dropout(samples, draw)
        if draw.random() < 0.05:
            waveform = studio.through_codec(waveform, draw)
        spoken &= gain[(times * RATE).astype(int)] > 0
        wanted = np.where(spoken, states[frames.clip(0, len(states) - 1).astype(int)], 0)
        # The states of silence sound alike, so the network is taught to share it among them.
        silent = (wanted >= 0) & (wanted < SILENCE_STATES)
        turns = np.random.default_rng(draw.getrandbits(32)).integers(
            SILENCE_STATES, size=len(times)
        )
        return [np.float32(0.02 * waveform * gain), np.where(silent, turns, wanted)]

    def batch(self, draw: random.Random, seconds: float) -> list[Tensor]:
        each = draw.choice((0.8, 1, 1.4, 2, 3, 3, 4, 4, 5, 6))
        samples = round(each * RATE)
        times = FRAMING.times(int(FRAMING.count(torch.tensor(samples)))).numpy()
        scenes = [self.scene(samples, times, draw) for _ in range(math.ceil(seconds / each))]
        return [torch.from_numpy(np.stack(part)) for part in zip(*scenes, strict=True)]
