"""Aligned speech in scenes: sentences, and words cut out of them as if said alone."""

import argparse
import math
import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.common_voice import common_voice
from recipes.broad.pool import RATE, Pool, Recording
from recipes.broad.rooms import Rooms, heard_through
from recipes.broad.scenes import Studio
from recipes.english.labels import FRAMING, alignments, cut, word_spans
from torch_pitchasr.hmm.topology import SILENCE_STATES

SHARES = {
    **{"librispeech": 0.35, "common voice": 0.36, "voices": 0.07, "speechocean": 0.11},
    **{"an4": 0.065, "commands": 0.04, "fsdd": 0.005},
}
_LEAST_CLARITY = 8
_ACROSS_A_ROOM, _NEAR_IN_A_ROOM, _NOISE_ALONE = 0.45, 0.2, 0.05
"""Shares of the scenes. The second is of those that the first leaves."""
_KEPT_PAUSE = 30
"""Frames. A third of Common Voice is the wait before and after the sentence."""
_SHORTEST_CUT = 22
"""Frames. A shorter word is too reduced to stand for one said alone."""


class Stretch(NamedTuple):
    pool: Pool
    recording: Recording
    states: np.ndarray
    """For each of its frames."""


class Speakers:
    def __init__(
        self,
        options: argparse.Namespace,
        part: str,
        aligner: pa.Recognizer,
        pools: Sequence[Callable[..., Pool]] = (corpora.speech, common_voice),
    ) -> None:
        self.studio, self.rooms = Studio(options, part, RATE), Rooms(options, part)
        self.labels, self.by_corpus = {}, {}
        for pool in (make(options, part) for make in pools):
            self.labels |= alignments(options, aligner, pool, pool.recordings)
            clear = corpora.Voices(pool, SHARES, _LEAST_CLARITY)
            for corpus, recordings in clear.by_corpus.items():
                self.by_corpus[corpus] = pool, [r for r in recordings if r.id in self.labels]
        self.shares = [SHARES[corpus] for corpus in self.by_corpus]
        self.hertz = np.linspace(0, RATE / 2, 257)

    def stretch(self, samples: int, draw: random.Random) -> Stretch:
        """A short scene mostly takes a word or a few, and best those that end before a pause."""
        ((pool, recordings),) = draw.choices(list(self.by_corpus.values()), self.shares)
        recording = draw.choice(recordings)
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
        elif draw.random() < 0.7:
            first, stop = max(0, spans[0][0] - _KEPT_PAUSE), min(stop, spans[-1][1] + _KEPT_PAUSE)
        return Stretch(pool, cut(recording, first, stop), states[first:stop])

    def scene(
        self, stretch: Stretch, samples: int, times: np.ndarray, draw: random.Random
    ) -> list[np.ndarray]:
        """The waveform, and the state at each of ``times``."""
        studio, (pool, recording, states) = self.studio, stretch
        take = studio.random_take(pool, recording, samples, 2 ** draw.gauss(0, 0.11), draw)
        top = draw.choices((RATE, 3850, draw.uniform(4000, 7800)), (0.8, 0.13, 0.07))[0]
        gains = studio.channel(draw, draw.choice((0.4, 0.8, 1.5)), top < 4000) * (self.hertz < top)
        far, has_voice = draw.random() < _ACROSS_A_ROOM, draw.random() > _NOISE_ALONE
        voice = studio.voice(take, samples, gains, draw, in_room=0 if far else _NEAR_IN_A_ROOM)
        noise = studio.intrusions(samples, draw)
        if far or draw.random() < 0.96:
            loud = draw.uniform(2, 18) if far else draw.uniform(-3, 15)
            snr = loud if draw.random() < 0.62 else draw.uniform(15, 50)
            noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        if far:
            room = self.rooms.draw(draw)
            voice, noise = heard_through(room.talker, voice), heard_through(room.noise, noise)
        frames = (take.start + times * RATE * take.speed) // FRAMING.hop_length
        spoken = (frames >= 0) & (frames < len(states)) & has_voice
        waveform, gain = voice * has_voice + noise, studio.dropout(samples, draw)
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
        stretches = (self.stretch(samples, draw) for _ in range(math.ceil(seconds / each)))
        scenes = [self.scene(stretch, samples, times, draw) for stretch in stretches]
        return [torch.from_numpy(np.stack(part)) for part in zip(*scenes, strict=True)]
