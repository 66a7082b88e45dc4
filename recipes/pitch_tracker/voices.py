"""Voices with an F0 to learn: model-labelled recordings, and synthetic ones whose F0 is exact."""

import argparse
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE, STEP, Pool, Recording
from recipes.common import cached
from recipes.peers.pitch import Search, praat, rapt, swift

_LABELLING_RATE = 8000
_SEARCH = Search(55, 550)
_VOICING_BY_VOTES = np.array([0, 0.2, 0.85, 1])
_RESYNTHESISED, _TONES = {"train": 1200, "dev": 60}, {"train": 2000, "dev": 60}


class Voices(NamedTuple):
    pool: Pool
    labels: dict[str, np.ndarray]
    """For each recording, F0 and voicing at every ``STEP`` samples.

    The F0 is 0 where there is none, or where the labellers disagree.
    """


def _label_times(samples: int) -> np.ndarray:
    return np.arange(samples // STEP) * STEP / RATE


def model_labels(waveform: np.ndarray) -> np.ndarray:
    """Praat, RAPT and SwiftF0 vote on clean audio. An F0 counts where two are within 10 %."""
    audio = resample_poly(waveform.astype(float) / 2, _LABELLING_RATE, RATE), _LABELLING_RATE
    tracks = (
        praat(*audio, _SEARCH, hop=STEP / RATE),
        rapt(*audio, _SEARCH),
        swift(*audio, _SEARCH).above(0.5),
    )
    votes = np.stack([track.at(_label_times(len(waveform))) for track in tracks])
    median = np.median(votes, 0)
    agreed = (median > 0) & ((np.abs(votes - median) <= 0.1 * median).sum(0) >= 2)
    return np.float32([median * agreed, _VOICING_BY_VOTES[(votes > 0).sum(0)]])


def recorded(options: argparse.Namespace, part: str) -> Voices:
    pool, labels = corpora.speech(options, part), {}
    for first in range(0, len(pool.recordings), 500):
        labels |= cached(
            options.cache / f"pitch-{part}" / f"{first}.pickle",
            lambda some=pool.recordings[first : first + 500]: {
                recording.id: model_labels(pool.read(recording)) for recording in some
            },
        )
    return Voices(pool, labels)


def synthetic(options: argparse.Namespace, part: str) -> Voices:
    path, labels = options.cache / f"synthetic-{part}", {}

    def make() -> Iterator[tuple[str, pa.Clip]]:
        real, draw = recorded(options, part), random.Random(part)
        clear = [r for r in real.pool.recordings if r.clarity > 30 and r.length > 2 * RATE]
        kinds = ["resynthesised"] * _RESYNTHESISED[part] + ["tone"] * _TONES[part]
        for index, kind in enumerate(kinds):
            made = tone(draw) if kind == "tone" else resynthesized(real, draw.choice(clear), draw)
            if made is not None:
                waveform, f0 = made
                labels[str(index)] = np.float32([f0, f0 > 0])
                yield kind, pa.Clip(str(index), torch.tensor(waveform).float())
        cached(path.with_suffix(".pickle"), lambda: labels)

    return Voices(Pool(path, make), cached(path.with_suffix(".pickle"), lambda: labels))


def resynthesized(
    voices: Voices, recording: Recording, draw: random.Random
) -> tuple[np.ndarray, np.ndarray] | None:
    """WORLD speaks four seconds of the recording on a new melody between 50 and 1,200 Hz."""
    import pyworld

    waveform = voices.pool.read(recording)[: 4 * RATE].astype(float)
    times = _label_times(len(waveform))
    labelled, voicing = voices.labels[recording.id][:, : len(times)]
    known, voiced = labelled > 0, voicing > 0.5
    if known.sum() < 50:
        return None
    contour = np.interp(times, times[known], np.log(labelled[known]))
    envelope = pyworld.cheaptrick(waveform, np.exp(contour) * voiced, times, RATE)
    melody = np.convolve(contour - contour[known].mean(), np.hanning(7) / 3, "same")
    melody += draw.uniform(0, 0.2) * np.sin(times * draw.uniform(2, 12) + draw.uniform(0, 6))
    centre = draw.uniform(math.log(60), math.log(draw.choice((300, 650, 1000))))
    f0 = np.exp(melody + centre).clip(50, 1200) * voiced
    breath = np.linspace(draw.uniform(0.001, 0.15), draw.uniform(0.4, 1.9), envelope.shape[1])
    aperiodicity = np.where(voiced[:, None], breath.clip(max=0.999), 1.0)
    samples = pyworld.synthesize(f0, envelope, aperiodicity, RATE, 1000 * STEP / RATE)
    return samples[: len(waveform)], f0


def tone(draw: random.Random, seconds: float = 4.0) -> tuple[np.ndarray, np.ndarray]:
    """A held or gliding tone of 50 to 3,500 Hz, from a lone sinusoid to a full spectrum."""
    time = np.arange(round(seconds * RATE)) / RATE
    glide, vibrato = draw.choice((0, draw.gauss(0, 0.4))), draw.choice((0, draw.uniform(0, 0.06)))
    # A low tone that never moves is mains hum, which the noises teach.
    octaves = draw.uniform(0 if abs(glide) > 0.1 else 0.4, draw.choice((3, 4, 6.1)))
    octaves += glide * (time - seconds / 2) + vibrato * np.sin(draw.uniform(10, 40) * time)
    f0 = 50 * 2 ** np.clip(octaves, 0, 6.13)
    phase, slope = 2 * np.pi * f0.cumsum() / RATE, draw.uniform(0, 2)
    waveform, scatter = np.zeros(len(time)), draw.choice((0, 0.3, 0.8))
    for k in range(1, 1 + draw.choice((1, 2, 3, 6, 12, 25, 60))):
        harmonic = np.sin(k * phase + scatter * draw.uniform(0, 20)) * (k * f0 < 0.48 * RATE)
        waveform += harmonic * k**-slope * math.exp(draw.gauss(0, scatter))
    sounding = f0 > 50
    if draw.random() < 0.5:
        beat = np.sin(time * draw.uniform(2, 9) + draw.uniform(0, 6))
        sounding &= beat > draw.uniform(-0.8, 0.2)
    return waveform * sounding, (f0 * sounding)[::STEP]
