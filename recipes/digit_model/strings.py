"""Strings of digits from every corpus, joined from the runs that forced alignment finds."""

import argparse
import math
import random
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import av
import numpy as np
import torch
from scipy.signal import fftconvolve

import torch_pitchasr as pa
from recipes.broad import corpora, events
from recipes.broad.pool import RATE, Pool, Recording
from recipes.broad.scenes import NOISE_SHARES, Studio
from recipes.digits import DIGITS
from recipes.english.labels import alignments, cut, word_spans

MODEL_RATE = 8000
SHARES = {"an4": 0.4, "speechocean": 0.3, "commands": 0.08, "fsdd": 0.1, "librispeech": 0.12}
_WEIGHTS = {"zero": 4, "oh": 2}
"""These are rare inside strings."""
_SHORTEST_DIGIT, _MOST_PAUSE = 17, 25
"""In frames."""


def with_digits(pool: Pool) -> list[Recording]:
    return [r for r in pool.recordings if r.clarity > 8 and set(r.words) & set(DIGITS)]


def digit_runs(recording: Recording, numbers: np.ndarray) -> Iterator[Recording]:
    """Each with some of the pauses around it."""
    spans = word_spans(numbers)
    least = _SHORTEST_DIGIT * (recording.corpus == "librispeech")
    usable = [
        w in DIGITS and b - a >= least for w, (a, b) in zip(recording.words, spans, strict=True)
    ]
    for wanted, group in groupby(range(len(spans)), usable.__getitem__):
        if wanted:
            first, *_, last = [*group] * 2
            before = spans[first - 1][1] + 2 if first else 0
            after = spans[last + 1][0] - 2 if last + 1 < len(spans) else len(numbers)
            (start, _), (_, stop) = spans[first], spans[last]
            start, stop = (
                min(start, max(before, start - _MOST_PAUSE)),
                max(stop, min(after, stop + _MOST_PAUSE)),
            )
            yield cut(recording, start, stop)._replace(words=recording.words[first : last + 1])


def at_tempo(samples: np.ndarray, tempo: float) -> np.ndarray:
    """Faster or slower speech in the same voice."""
    frame = av.AudioFrame.from_ndarray(np.float32(samples)[None], "flt", "mono")
    frame.sample_rate, frame.pts = RATE, 0
    graph, made = av.filter.Graph(), []
    source = graph.add_abuffer(sample_rate=RATE, format="flt", layout="mono")
    graph.link_nodes(source, graph.add("atempo", str(tempo)), graph.add("abuffersink")).configure()
    graph.push(frame)
    graph.push(None)
    with suppress(EOFError):
        while True:
            made.append(graph.pull().to_ndarray()[0])
    return np.concatenate(made)


def room_tone(voice: np.ndarray, samples: int, draw: random.Random) -> np.ndarray:
    """Noise like the quietest tenth of a second, or nothing if even that may be speech."""
    pieces = np.lib.stride_tricks.sliding_window_view(voice, RATE // 10)[:: RATE // 50]
    quiet = pieces[pieces.var(1).argmin()]
    if quiet.var() > 0.01 * voice.var():
        return voice[:0]
    shape = (quiet - quiet.mean()) * np.hanning(len(quiet)) / math.sqrt(3 / 8 * len(quiet))
    white = np.random.default_rng(draw.getrandbits(32)).standard_normal(samples + len(quiet))
    return np.float32(fftconvolve(white, shape, "valid")[:samples] + quiet.mean())


class Joined(NamedTuple):
    """Stands for a pool whose one recording is these samples."""

    samples: np.ndarray
    read = Pool.read


class Strings:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.pool = corpora.speech(options, part)
        labels = alignments(options, pa.Recognizer.english(), self.pool, with_digits(self.pool))
        self.studio = Studio(options, part, MODEL_RATE, NOISE_SHARES | {"melody": 0.04})
        self.runs: dict[str, list[Recording]] = defaultdict(list)
        self.by_speaker: dict[str, list[Recording]] = defaultdict(list)
        for recording in self.pool.recordings:
            if recording.id in labels:
                for run in digit_runs(recording, labels[recording.id][1]):
                    self.runs[run.corpus] += [run] * sum(_WEIGHTS.get(w, 1) for w in run.words)
                    self.by_speaker[run.speaker].append(run)

    def _spoken(self, longest: float, draw: random.Random) -> list[Recording]:
        """Runs of one speaker that last at most so many samples together."""
        while True:
            (corpus,) = draw.choices(list(SHARES), list(SHARES.values()))
            if (run := draw.choice(self.runs[corpus])).length < longest:
                break
        runs, others = [run], self.by_speaker[run.speaker]
        for other in draw.sample(others, min(len(others), draw.choice((0, 3, 8)))):
            if other not in runs and sum(r.length for r in [*runs, other]) < longest:
                runs.append(other)
        return runs

    def scene(
        self, seconds: float, noisy: float, draw: random.Random, trimmed: bool = False
    ) -> pa.Clip:
        """A share ``noisy`` is in noise, and some of those hold nothing else."""
        studio, samples = self.studio, round(seconds * MODEL_RATE)
        speed = 2 ** (draw.gauss(0, 0.1) if draw.random() < 0.85 else draw.uniform(0, 0.45))
        # Drawn-out words teach it that one long vowel is not two words.
        tempo = 2 ** draw.uniform(-0.75, 0.3) if draw.random() < 0.35 else 1
        longest = 0.97 * seconds * RATE * speed
        # In a long pause, a word's quiet states must not explain the room better than silence does.
        pause = draw.uniform(0.2, 0.6) * longest if seconds >= 2 and draw.random() < 0.35 else 0
        runs = self._spoken((longest - pause) * tempo, draw)
        voice = np.concatenate([self.pool.read(r) / math.sqrt(r.power) for r in runs]) * 2**15
        if tempo != 1:
            voice = at_tempo(voice, tempo)
        if pause:
            tone = room_tone(voice, round(pause), draw)
            split = draw.choice((0, len(tone) // 2, len(tone)))
            voice = np.concatenate([tone[:split], voice, tone[split:]])
        whole = runs[0]._replace(start=0, length=len(voice), power=1.0)
        if trimmed:
            samples = round(
                (1.03 * len(voice) / RATE / speed + draw.choice((0, 0.2, 0.6))) * MODEL_RATE
            )
        spare = max(0, round(0.98 * samples * speed * RATE / MODEL_RATE) - len(voice))
        take = studio.take(Joined(voice), whole, samples, speed, -draw.randint(0, spare))
        gains = studio.channel(draw, draw.choice((0.3, 0.6, 1.2)))
        voice, words = (
            studio.voice(take, samples, gains, draw, 0.15),
            sum((r.words for r in runs), ()),
        )
        noise, kind = studio.intrusions(samples, draw), draw.random()
        snr = (
            draw.uniform(-3, 20) if kind < noisy else draw.choice((draw.uniform(30, 55), math.inf))
        )
        noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        if kind < 0.14 * noisy:
            voice, words = 0 * voice, ()
            if draw.random() < 0.25:  # Notes have a pitch, so they are the likeliest to pass.
                noise = events.melody(MODEL_RATE, draw, samples) + draw.choice((0, 0.03)) * noise
        waveform = torch.from_numpy(0.02 * (voice + noise)).float()
        return pa.Clip(f"{draw.getrandbits(64):x}", waveform, words, runs[0].speaker)

    def batch(self, draw: random.Random, seconds: float) -> list[pa.Clip]:
        each = draw.choice((0.9, 1.4, 2, 3, 3, 4, 5))
        return [self.scene(each, 0.8, draw) for _ in range(math.ceil(seconds / each))]
