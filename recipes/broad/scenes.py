"""Random scenes: a voice at some speed, in a room, behind a microphone, among noises."""

import argparse
import functools
import io
import math
import random
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import soundfile
from scipy import fft

from recipes.broad import corpora, events
from recipes.broad.pool import RATE, STEP, Pool, Recording
from recipes.common import cached
from torch_pitchasr.data import random_channel

NOISE_SHARES = {
    **{"moodist": 0.40, "esc10": 0.17, "household": 0.04, "music": 0.08, "babble": 0.17},
    **{"coloured": 0.11, "hum": 0.03},
}
_TAIL_SECONDS, _CHANNELS = 0.25, 3000


class Take(NamedTuple):
    """A stretch of a recording. It may start before the recording, and end after it."""

    pool: Pool
    recording: Recording
    start: int
    speed: float

    def label_steps(self, times: np.ndarray) -> np.ndarray:
        """The label that belongs to each of ``times``, or -1 outside the recording."""
        steps = np.round((self.start + times * RATE * self.speed) / STEP).astype(int)
        return np.where((steps >= 0) & (steps < self.recording.length // STEP), steps, -1)


def room_responses(count: int, seed: str) -> list[np.ndarray]:
    """Of shoebox rooms, each starting with its direct sound at a height of 1."""
    import pyroomacoustics

    draw, responses = random.Random(seed), []
    for _ in range(count):
        size = np.array([draw.uniform(2.5, 9), draw.uniform(2.5, 7), draw.uniform(2.3, 3.5)])
        walls = pyroomacoustics.Material(draw.uniform(0.12, 0.6))
        room = pyroomacoustics.ShoeBox(size, RATE, materials=walls, max_order=24)
        mouth = size * [draw.uniform(0.2, 0.8) for _ in size]
        heading = np.array([draw.gauss(0, 1), draw.gauss(0, 1), draw.gauss(0, 0.3)])
        ear = mouth + heading / np.linalg.norm(heading) * 0.15 * 15 ** draw.random()
        room.add_source(mouth).add_microphone(ear.clip(0.1, size - 0.1)).compute_rir()
        response = np.float32(room.rir[0][0])
        arrival = np.argmax(np.abs(response) > 0.5 * np.abs(response).max())
        responses.append(response[arrival:][: RATE // 2] / response[arrival])
    return responses


@functools.cache
def _channel(rate: int, seed: int, strength: float, telephone: bool) -> np.ndarray:
    return random_channel(rate, random.Random(seed), strength, telephone).numpy()


def power(waveform: np.ndarray) -> float:
    return float(waveform @ waveform) / len(waveform) + 1e-20


class Studio:
    """Makes the parts of scenes at ``rate``, from the ``train`` or ``dev`` noises and rooms."""

    def __init__(
        self,
        options: argparse.Namespace,
        part: str,
        rate: int,
        shares: Mapping[str, float] = NOISE_SHARES,
    ) -> None:
        self.rate, self.noises = rate, corpora.noises(options, part)
        self.by_kind: dict[str, list[Recording]] = {}
        for recording in self.noises.recordings:
            self.by_kind.setdefault(recording.corpus, []).append(recording)
        made = ("coloured", "hum", "melody")
        self.shares = {k: share for k, share in shares.items() if k in self.by_kind or k in made}
        self.rooms = cached(
            options.cache / f"rooms-{part}.pickle",
            lambda: room_responses(300 if part == "train" else 30, part),
        )

    def _size(self, samples: int) -> int:
        return fft.next_fast_len(samples + round(_TAIL_SECONDS * self.rate), True)

    def _source_size(self, samples: int, speed: float) -> int:
        return fft.next_fast_len(round(self._size(samples) * speed * RATE / self.rate * 0.99), True)

    def take(
        self, pool: Pool, recording: Recording, samples: int, speed: float, start: int
    ) -> Take:
        """With the speed moved a little, to where the FFT is quick."""
        exact = self._source_size(samples, speed) / self._size(samples) * self.rate / RATE
        return Take(pool, recording, start, exact)

    def random_take(
        self, pool: Pool, recording: Recording, samples: int, speed: float, draw: random.Random
    ) -> Take:
        """Anywhere in the recording, and at times hanging over one of its ends."""
        wanted = round(samples * speed * RATE / self.rate)
        spare, overhang = recording.length - wanted, draw.choice((0, 0, wanted // 2))
        start = draw.randint(min(0, spare), max(0, spare))
        if spare > 0 and overhang:
            start = draw.choice((-draw.randrange(overhang), spare + draw.randrange(overhang)))
        return self.take(pool, recording, samples, speed, start)

    def channel(self, draw: random.Random, strength: float, telephone: bool = True) -> np.ndarray:
        return _channel(self.rate, draw.randrange(_CHANNELS), strength, telephone)

    def render(
        self, take: Take, samples: int, gains: np.ndarray, room: np.ndarray | None = None
    ) -> np.ndarray:
        """One FFT changes the speed and the rate, and applies the channel and the room.

        The whole recording would have an active power of about 1.
        """
        size = self._size(samples)
        source = round(size * take.speed * RATE / self.rate)
        stretch = take.pool.read(take.recording, take.start, source)
        stretch[round(source * samples / size) :] = 0  # The room's tail must not wrap around.
        before = power(stretch) / take.recording.power
        spectrum = fft.rfft(stretch)[: size // 2 + 1]
        if room is not None:
            spectrum *= fft.rfft(room, size * RATE // self.rate)[: len(spectrum)]
        rendered = _filtered(spectrum, gains, size)
        return rendered[:samples] * np.float32(math.sqrt(before / power(rendered)))

    def voice(
        self, take: Take, samples: int, gains: np.ndarray, draw: random.Random, in_room: float
    ) -> np.ndarray:
        room = draw.choice(self.rooms) if draw.random() < in_room else None
        return self.render(take, samples, gains, room)

    def _one_noise(self, samples: int, gains: np.ndarray, draw: random.Random) -> np.ndarray:
        (kind,) = draw.choices(list(self.shares), list(self.shares.values()))
        if kind in ("hum", "melody"):
            return getattr(events, kind)(self.rate, draw, samples)
        gains = gains * self.channel(draw, draw.choice((0.5, 1, 2)), draw.random() < 0.3)
        if draw.random() < 0.15:  # The rumble of vehicles and ventilation.
            hertz = np.linspace(0, self.rate / 2, len(gains))
            gains = gains * (1 + 10 ** draw.uniform(0.5, 2) / (1 + (hertz / 150) ** 2))
        if kind == "coloured":
            size, generator = self._size(samples), np.random.default_rng(draw.getrandbits(32))
            white = generator.standard_normal(size // 2 * 2 + 2, np.float32).view(np.complex64)
            slope = np.arange(1, len(gains) + 1) ** draw.uniform(-1, 0.2)
            return _filtered(white, gains * slope, size)[:samples]
        recording = draw.choice(self.by_kind[kind])
        speed = 2 ** (draw.uniform(-1, 1) * {"babble": 0.15, "music": 0.8}.get(kind, 0.5))
        spare = recording.length - round(samples * speed * RATE / self.rate)
        start = draw.randint(min(0, spare), max(0, spare))
        noise = self.render(
            self.take(self.noises, recording, samples, speed, start), samples, gains
        )
        return noise[::-1].copy() if kind != "babble" and draw.random() < 0.2 else noise

    def noise(self, samples: int, gains: np.ndarray, draw: random.Random) -> np.ndarray:
        """Unit power: one to three noises, whose level may jump or sway."""
        noise = np.zeros(samples, np.float32)
        for weight in 1, draw.choice((0, 0, 0.1, 0.3, 0.8)), draw.choice((0, 0, 0, 0, 0.3)):
            if weight:
                part = self._one_noise(samples, gains, draw)
                noise += weight / math.sqrt(power(part) + 1e-6) * part
        if draw.random() < 0.3:
            knots = sorted(draw.uniform(0, samples) for _ in range(draw.choice((1, 1, 2, 6))))
            ramp = self.rate * draw.choice((0.005, 0.1, 0.3))
            levels = np.repeat([10 ** draw.uniform(-0.5, 0.5) for _ in range(len(knots) + 1)], 2)
            places = np.sort(np.add.outer(knots, (0, ramp)).ravel())
            noise *= np.interp(np.arange(samples), places, levels[1:-1]).astype(np.float32)
        return noise / np.float32(math.sqrt(power(noise) + 1e-6))

    def intrusions(self, samples: int, draw: random.Random) -> np.ndarray:
        """Mostly nothing; else a few clicks, knocks or beeps, or hum, beside a voice of power 1."""
        sounds = np.zeros(samples, np.float32)
        if draw.random() < 0.15:
            for _ in range(draw.choice((1, 1, 2, 4))):
                sound = draw.choice(events.EVENTS)(self.rate, draw) * 10 ** draw.uniform(-0.5, 2.7)
                start = draw.randrange(samples)
                sounds[start : start + len(sound)] += sound[: samples - start]
        if draw.random() < 0.04:
            hum = events.hum(self.rate, draw, samples)
            sharpness = math.sqrt(power(np.diff(hum))) * self.rate / 260  # 1 for a sine.
            sounds += hum * 10 ** draw.uniform(-1.5, 1.4) / max(sharpness, 1) ** 1.5
        return sounds

    def dropout(self, samples: int, draw: random.Random) -> np.ndarray:
        """A gain of 1, which at times is 0 at the start, at the end or in between."""
        gain = np.ones(samples, np.float32)
        if draw.random() < 0.08:
            first, last = sorted(draw.randrange(samples) for _ in range(2))
            gap = slice(first, min(last, first + self.rate // 2))
            for span in draw.choice(
                ([gap], [slice(first // 2), slice((samples + last) // 2, None)])
            ):
                gain[span] = 0
        return gain

    def through_codec(self, waveform: np.ndarray, draw: random.Random) -> np.ndarray:
        """Through a telephone codec or Vorbis, or clipped. None of them delays the sound."""
        peak = np.abs(waveform).max() + 1e-9
        kind = draw.choice(("GSM610", "GSM610", "IMA_ADPCM", "ULAW", "PCM_U8", "VORBIS", "clip"))
        if kind == "clip":
            return waveform.clip(*(np.float32(peak * draw.uniform(0.2, 0.7)) * np.float32([-1, 1])))
        file, container = io.BytesIO(), "OGG" if kind == "VORBIS" else "WAV"
        quality = {"compression_level": 1.0} if kind == "VORBIS" else {}
        soundfile.write(file, waveform / (2 * peak), self.rate, kind, format=container, **quality)
        file.seek(0)
        return soundfile.read(file, len(waveform), dtype="float32", fill_value=0)[0] * (2 * peak)


def _filtered(spectrum: np.ndarray, gains: np.ndarray, size: int) -> np.ndarray:
    place = np.arange(len(spectrum)) * ((len(gains) - 1) / (size // 2))
    return fft.irfft(spectrum * np.float32(np.interp(place, np.arange(len(gains)), gains)), size)
