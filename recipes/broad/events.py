"""Sounds that real recordings hold beside the speech. Each has a peak of 1."""

import random

import numpy as np


def _generator(draw: random.Random) -> np.random.Generator:
    return np.random.default_rng(draw.getrandbits(32))


def _to_peak(sound: np.ndarray) -> np.ndarray:
    return np.float32(sound / np.abs(sound).max())


def click(rate: int, draw: random.Random) -> np.ndarray:
    """A burst of 1 to 10 ms."""
    size = round(rate * draw.uniform(0.001, 0.01))
    return _to_peak(_generator(draw).standard_normal(size).clip(-1, 1))


def knock(rate: int, draw: random.Random) -> np.ndarray:
    """A few resonances and some noise that die away together, or a flat low thump."""
    if draw.random() < 0.25:
        time = np.arange(round(rate * draw.uniform(0.05, 0.1))) / rate
        return _to_peak(np.sin(2 * np.pi * draw.uniform(50, 110) * time))
    rt60 = draw.uniform(0.08, 0.35)
    time = np.arange(round(1.5 * rt60 * rate)) / rate
    sound = draw.uniform(0, 0.4) * _generator(draw).standard_normal(len(time))
    for _ in range(draw.randint(1, 4)):
        sound += draw.uniform(0.3, 1) * np.sin(2 * np.pi * 80 * 15 ** draw.random() * time)
    return _to_peak(sound * 10 ** (-3 * time / rt60))


def beep(rate: int, draw: random.Random) -> np.ndarray:
    """A sine, a square wave or two tones at once, for 0.1 to 0.5 s."""
    time = np.arange(round(rate * draw.uniform(0.1, 0.5))) / rate
    hertz = 400 * 7.5 ** draw.random()
    partials = draw.choice(([(1, 1)], [(1, 1)], [(1, 1), (3, 0.33), (5, 0.2)], [(1, 1), (1.7, 1)]))
    audible = [(ratio * hertz, size) for ratio, size in partials if ratio * hertz < 0.48 * rate]
    return _to_peak(sum(size * np.sin(2 * np.pi * f * time) for f, size in audible))


def hum(rate: int, draw: random.Random, samples: int, mains: float | None = None) -> np.ndarray:
    """50 or 60 Hz, from nearly a sine to a buzz."""
    mains = (mains or draw.choice((50, 60))) * draw.uniform(0.997, 1.003)
    cycle = np.arange(1024) / 1024
    slope, even, scatter = draw.uniform(0.3, 2.5), draw.choice((1, 1, 0.1, 3)), draw.choice((0, 1))
    shape = sum(
        (1 if k % 2 else even)
        * k**-slope
        * np.exp(scatter * draw.gauss(0, 0.5))
        * np.sin(2 * np.pi * (k * cycle + scatter * draw.random()))
        for k in range(1, 1 + min(draw.choice((1, 3, 6, 12, 25, 60)), int(0.48 * rate / mains)))
    )
    return _to_peak(np.interp(np.arange(samples) * mains / rate % 1, cycle, shape, period=1))


def melody(rate: int, draw: random.Random, samples: int) -> np.ndarray:
    """One to three parts of held or plucked notes."""
    sound = np.zeros(samples)
    for _ in range(draw.randint(1, 3)):
        beat, lowest = round(rate * draw.uniform(0.12, 0.6)), 65 * 8 ** draw.random()
        decay, slope = draw.choice((0, draw.uniform(1, 12))), draw.uniform(0.5, 2)
        time, cycle = np.arange(beat) / rate, np.arange(512) / 512
        harmonics = range(1, 2 + min(draw.choice((1, 4, 8, 16)), int(0.2 * rate / lowest)))
        shape = sum(np.sin(2 * np.pi * k * cycle) * k**-slope for k in harmonics)
        for start in range(0, samples, beat):
            phase = lowest * 2 ** (draw.randrange(13) / 12) * time % 1
            note = np.interp(phase, cycle, shape, period=1) * np.exp(-decay * time)
            sound[start : start + beat] += note[: samples - start]
    return _to_peak(sound)


def whine(rate: int, draw: random.Random, samples: int) -> np.ndarray:
    """A motor's uneven harmonics, whose speed wavers and may drift."""
    generator, hertz = _generator(draw), 35 * 30 ** draw.random()
    knots = 2 + round(samples / rate * draw.uniform(0.5, 10))
    octaves = draw.choice((0.001, 0.005, 0.02)) * generator.standard_normal(knots)
    octaves += np.linspace(0, draw.choice((0, 0, draw.gauss(0, 0.08))) * samples / rate, knots)
    speed = hertz * 2 ** np.interp(np.linspace(0, knots - 1, samples), np.arange(knots), octaves)
    count = max(1, min(draw.choice((1, 3, 8, 20, 60)), int(0.48 * rate / speed.max())))
    sizes = np.arange(1, count + 1) ** -draw.uniform(0, 1.5) * generator.lognormal(0, 1, count)
    shape = np.fft.irfft(np.r_[0, sizes * np.exp(2j * np.pi * generator.random(count))], 2048)
    return _to_peak(shape[(speed.cumsum() / rate * 2048).astype(int) % 2048])


def chimes(rate: int, draw: random.Random, samples: int) -> np.ndarray:
    """A dish, a pipe or a bell, struck a few times. Its partials are not harmonic."""
    time = np.arange(samples, dtype=np.float32) / rate
    lowest, rt60 = 200 * 8 ** draw.random(), 0.2 * 20 ** draw.random()
    ring, sound = np.zeros_like(time), np.zeros_like(time)
    for ratio in 1, *(draw.uniform(1.1, 6) for _ in range(draw.randint(1, 5))):
        if ratio * lowest < 0.48 * rate:
            decay = np.exp(np.maximum(-7 * ratio**0.5 / rt60 * time, -20))
            ring += draw.uniform(0.2, 1) * np.sin(2 * np.pi * ratio * lowest * time) * decay
    for start in (draw.randrange(samples - 2) for _ in range(draw.choice((1, 2, 4, 8)))):
        sound[start:] += draw.uniform(0.3, 1) * ring[: samples - start]
    return _to_peak(sound)


EVENTS = click, knock, beep
