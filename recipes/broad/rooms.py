"""Rooms as a microphone hears them from across the floor: measured ones, and simulated ones."""

import argparse
import math
import random
import zlib
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.signal import fftconvolve, resample_poly

from recipes.broad.pool import RATE
from recipes.broad.scenes import power
from recipes.common import cached

_MEASURED_RATE = 48000
_DEV_ROOMS = ("corridor", "stairway1")
_MEASURED_SHARE = 0.35
_FARTHEST, _LONGEST_RT60 = 8.0, 1.0
"""In metres and seconds."""
_DIRECT_SAMPLES, _MOST_DIRECTIVITY = 40, 10.0
"""The second is in decibels, for the mouth and the microphone together."""
_EARLY_SECONDS, _EARLY_RT60 = 0.04, 0.2
_OCTAVES = [125, 250, 500, 1000, 2000, 4000, 8000]


class Room(NamedTuple):
    """Two responses at one microphone. Each starts with its direct sound."""

    talker: np.ndarray
    noise: np.ndarray


def from_arrival(response: np.ndarray) -> np.ndarray:
    """A second of it from the direct sound on, with an energy of 1."""
    arrival = np.argmax(np.abs(response) > 0.3 * np.abs(response).max())
    kept = response[max(0, arrival - 8) :][:RATE]
    return np.float32(kept / np.linalg.norm(kept))


def read_response(path: Path) -> np.ndarray:
    """A file of the Aachen Impulse Response database."""
    return from_arrival(resample_poly(loadmat(path)["h_air"].ravel(), RATE, _MEASURED_RATE))


def heard_through(response: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """With the sound's length, timing and power."""
    heard = fftconvolve(sound, response[: len(sound)])[: len(sound)]
    return np.float32(heard * math.sqrt(power(sound) / power(heard)))


def with_early_part(response: np.ndarray, sound: np.ndarray) -> list[np.ndarray]:
    """As :func:`heard_through`, and what the direct sound and the early reflections bring of that.

    Later ones fade quickly, which sounds like a small dry room, where a cut would sound like none.
    """
    seconds = np.arange(len(response)) / RATE
    fade = 10 ** (-3 * (seconds - _EARLY_SECONDS).clip(0) / _EARLY_RT60)
    whole, early = (fftconvolve(sound, r)[: len(sound)] for r in (response, response * fade))
    return [np.float32(part * math.sqrt(power(sound) / power(whole))) for part in (whole, early)]


def simulated_room(draw: random.Random) -> Room:
    """A shoebox from a bathroom to a hall: images for the first reflections, and then rays."""
    import pyroomacoustics

    length = 2.5 * 5 ** draw.random()
    size = np.array([length, max(2, length * draw.uniform(0.5, 1)), draw.uniform(2.3, 4)])
    volume, surface = size.prod(), 2 * size @ np.roll(size, 1)
    rt60, slope = draw.uniform(0.15, _LONGEST_RT60), draw.uniform(-0.2, 0.05)
    times = [rt60 * (hertz / 700) ** slope * draw.uniform(0.85, 1.15) for hertz in _OCTAVES]
    eyring = [1 - math.exp(-0.161 * volume / (surface * time)) for time in times]
    walls = pyroomacoustics.Material(
        {"coeffs": eyring, "center_freqs": _OCTAVES}, scattering=draw.uniform(0.1, 0.5)
    )
    room = pyroomacoustics.ShoeBox(size, RATE, materials=walls, max_order=3)
    room.set_ray_tracing(n_rays=500, time_thres=1.1)
    distance, places = 0.4 * (_FARTHEST / 0.4) ** math.sqrt(draw.random()), []
    for _ in range(50):
        places.append([[draw.uniform(0.3, side - 0.3) for side in size] for _ in range(3)])
    microphone, *sources = min(places, key=lambda p: abs(math.dist(p[0], p[1]) - distance))
    for source in sources:
        room.add_source(source)
    room.add_microphone(microphone).compute_rir()
    talker, noise = map(from_arrival, room.rir[0])
    # A mouth sends more sound ahead than to the walls, and so favours a microphone that it faces.
    talker[:_DIRECT_SAMPLES] *= 10 ** (draw.uniform(0, _MOST_DIRECTIVITY) / 20)
    return Room(talker, noise)


def _simulated(part: str) -> list[Room]:
    import pyroomacoustics

    draw = random.Random(f"far {part}")
    pyroomacoustics.random.seed(zlib.crc32(part.encode()))
    return [simulated_room(draw) for _ in range(800 if part == "train" else 40)]


def _measured(folder: Path, part: str) -> list[list[np.ndarray]]:
    by_room = defaultdict(list)
    for path in sorted(folder.glob("air_*.mat")):
        name = path.stem.split("_")[2]
        if (name in _DEV_ROOMS) == (part == "dev"):
            by_room[name].append(read_response(path))
    return list(by_room.values())


class Rooms:
    """The ``train`` or ``dev`` rooms."""

    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.simulated = cached(
            options.cache / f"far-rooms-{part}.pickle", lambda: _simulated(part)
        )
        self.measured = _measured(options.rooms / "train", part)

    def draw(self, draw: random.Random) -> Room:
        if draw.random() > _MEASURED_SHARE:
            return draw.choice(self.simulated)
        # A room that was measured in many places comes up more often, but not in proportion.
        (responses,) = draw.choices(self.measured, [math.sqrt(len(r)) for r in self.measured])
        return Room(*draw.choices(responses, k=2))
