"""Ten minutes of reading with faulty transcripts, beside their alignment with the right one."""

import argparse
import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from time import perf_counter

import numpy as np
import torch

import torch_pitchasr as pa
from benchmarks import material
from recipes import held_out
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table

SECONDS, RECORDINGS, TOLERANCE = 600, 3, 0.05 + 1e-6
PARAGRAPH, CHAPTER, CHANGED_SHARE = 100, 1500, 0.05
ADDED, CHANGED = -1, -2

Faulty = list[tuple[str, int]]
"""Each word with its place in the right transcript, or else what it is."""


def recordings(clips: Sequence[pa.Clip]) -> Iterator[tuple[Sequence[pa.Clip], list[str]]]:
    """Sentences that follow each other, and the words after them, on the same subjects."""
    ends = np.cumsum([len(clip.waveform) / RATE for clip in clips])
    for first in range(0, len(clips), len(clips) // RECORDINGS + 1):
        stop = int(np.searchsorted(ends, ends[first] + SECONDS))
        yield clips[first:stop], [w for c in (*clips[stop:], *clips[:first]) for w in c.words]


def faults(clips: Sequence[pa.Clip], others: list[str], draw: random.Random) -> dict[str, Faulty]:
    right = [(word, n) for n, word in enumerate(word for clip in clips for word in clip.words)]
    starts = np.cumsum([len(clip.words) for clip in clips])
    start = int(draw.choice(starts[len(starts) // 4 : len(starts) // 2]))
    stop = int(starts[np.searchsorted(starts, start + PARAGRAPH)])
    changed = set(draw.sample(range(len(right)), round(CHANGED_SHARE * len(right))))

    def with_added(count: int) -> Faulty:
        return right[:start] + [(word, ADDED) for word in others[:count]] + right[start:]

    return {
        "right": right,
        "a paragraph added": with_added(PARAGRAPH),
        "a chapter added": with_added(CHAPTER),
        "a paragraph omitted": right[:start] + right[stop:],
        "5 % of words changed": [
            (draw.choice(others), CHANGED) if n in changed else (word, n) for word, n in right
        ],
    }


def report(options: argparse.Namespace) -> str:
    model, draw, found = pa.Recognizer.english(), random.Random(0), defaultdict(list)
    clean = material.sentences(options)
    model.align(clean[0].waveform, [clean[0].words])
    for snr in None, 10:
        for clips, others in recordings(held_out.in_noises(clean, material.noises(options), snr)):
            waveform = torch.cat([clip.waveform for clip in clips])
            for name, text in faults(clips, others, draw).items():
                started = perf_counter()
                (words,) = model.align(waveform, [[word for word, _ in text]])
                seconds, places = perf_counter() - started, np.array([n for _, n in text])
                times, spoken = (
                    np.array([w[1:3] for w in words]),
                    np.array([w.spoken for w in words]),
                )
                if name == "right":
                    expected, usual = times, seconds
                stays = (np.abs(times - expected[places]) <= TOLERANCE).all(1) & spoken
                marked = (~spoken[places == ADDED]).mean() if ADDED in places else np.nan
                shares = 100 * stays[places >= 0].mean(), 100 * marked
                found[name, snr].append([*shares, words.score, seconds / usual])
    rows = [
        [
            name,
            f"{snr} dB" if snr else "clean",
            *(f"{x:.2f}".replace("nan", "") for x in np.mean(own, 0)),
        ]
        for (name, snr), own in found.items()
    ]
    header = [
        "transcript",
        "audio",
        "other words stay, %",
        "added words marked, %",
        "score",
        "time",
    ]
    return markdown_table(header, rows)
