"""Batches of scenes at 8 kHz, with the F0 of their voices."""

import argparse
import math
import random

import numpy as np
import torch

from recipes.broad import corpora, events
from recipes.broad.scenes import Studio, power
from recipes.pitch_tracker.voices import recorded, synthetic
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.pitch.network import F_MAX, F_MIN
from torch_pitchasr.training.pitch import PitchBatch

RATE = 8000
FRAMING = Framing(RATE)
SHARES = {
    **{"librispeech": 0.33, "voices": 0.17, "speechocean": 0.17, "commands": 0.06, "an4": 0.1},
    **{"fsdd": 0.01, "resynthesised": 0.09, "tone": 0.07},
}
_BYSTANDERS = {"librispeech": 0.3, "voices": 0.5, "speechocean": 0.2}


class Examples:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.studio, self.by_corpus = Studio(options, part, RATE), {}
        for voices in recorded(options, part), synthetic(options, part):
            for recording in voices.pool.recordings:
                if recording.clarity > 20 or recording.corpus in ("tone", "fsdd"):
                    self.by_corpus.setdefault(recording.corpus, []).append((voices, recording))
        self.weights = [SHARES[corpus] for corpus in self.by_corpus]
        self.pool = corpora.speech(options, part)
        self.bystanders = corpora.Voices(self.pool, _BYSTANDERS)

    def _bystander(self, samples: int, gains: np.ndarray, draw: random.Random) -> np.ndarray:
        """A talker far off, so mostly the room's sound."""
        recording, speed = self.bystanders.draw(draw), 2 ** draw.gauss(0, 0.2)
        take = self.studio.random_take(self.pool, recording, samples, speed, draw)
        room = draw.choice(self.studio.rooms).copy()
        room[:40] *= draw.uniform(0, 0.5)
        return self.studio.render(take, samples, gains, room)

    def noise(self, samples: int, gains: np.ndarray, draw: random.Random) -> np.ndarray:
        """Unit power. The recorded noises are few enough to be learned by heart, so new
        periodic sounds are put into them: bystanders, motors and things that ring.
        """
        noise, kind = self.studio.noise(samples, gains, draw), draw.random()
        if kind < 0.25:
            for _ in range(draw.choice((1, 2, 3, 4))):
                noise += 10 ** draw.uniform(-0.7, -0.1) * self._bystander(samples, gains, draw)
        elif kind < 0.45:
            sound = draw.choice((events.whine, events.whine, events.chimes))(RATE, draw, samples)
            noise += 10 ** draw.uniform(-0.6, 0.4) / math.sqrt(power(sound)) * sound
        return noise / np.float32(math.sqrt(power(noise) + 1e-6))

    def scene(self, samples: int, times: np.ndarray, draw: random.Random) -> list[np.ndarray]:
        """The waveform, and its F0 and voicing at ``times``."""
        studio, (corpus,) = self.studio, draw.choices(list(self.by_corpus), self.weights)
        voices, recording = draw.choice(self.by_corpus[corpus])
        speed = 2 ** (draw.gauss(0, 0.15) if draw.random() < 0.9 else draw.uniform(-0.4, 1))
        speed = 1 if corpus == "tone" else speed
        take = studio.random_take(voices.pool, recording, samples, speed, draw)
        gains = studio.channel(draw, draw.choice((0.3, 0.7, 1.4)))
        steps = take.label_steps(times)
        f0, voicing = voices.labels[recording.id][:, steps] * (steps >= 0)
        f0 = f0 * np.float32(take.speed)
        voicing = voicing * (f0 < 1.03 * F_MAX)
        voice = studio.voice(take, samples, gains, draw, in_room=0.15)
        kind, noise = draw.random(), studio.intrusions(samples, draw)
        if kind < 0.13:
            voice, voicing = 0 * voice, 0 * voicing
        if kind < (0.6 if corpus == "tone" else 0.88):
            snr = draw.uniform(-5, 13) if draw.random() < 0.7 else draw.uniform(13, 40)
            # Deep in noise, a held tone cannot be told from a motor.
            snr = max(snr, draw.uniform(10, 20)) if corpus == "tone" else snr
            noise += 10 ** (-snr / 20) * self.noise(samples, gains, draw)
        waveform, gain = voice + noise, studio.dropout(samples, draw)
        if draw.random() < 0.06:
            waveform = studio.through_codec(waveform, draw)
        voicing = voicing * gain[(times * RATE).astype(int)]
        f0 = f0 * (voicing > 0.5) * (f0 > 0.98 * F_MIN)
        return [0.02 * waveform * gain, f0, voicing]

    def batch(self, draw: random.Random, seconds: float, causal_share: float = 0.2) -> PitchBatch:
        each = draw.choice((0.6, 1.2, 2, 2, 3, 3, 3, 4, 4, 6))
        samples = round(each * RATE)
        times = FRAMING.times(int(FRAMING.count(torch.tensor(samples)))).numpy()
        scenes = [self.scene(samples, times, draw) for _ in range(math.ceil(seconds / each))]
        parts = (torch.from_numpy(np.stack(part)).float() for part in zip(*scenes, strict=True))
        return PitchBatch(*parts, draw.random() < causal_share)
