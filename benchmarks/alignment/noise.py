"""How many word boundaries of test-clean stay within 40 ms at 5 dB, and the cost of an hour."""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.measure import command
from benchmarks.recognition import systems
from recipes import held_out
from recipes.common import cached
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table

TOLERANCE = 0.04 + 1e-6


def boundaries(clip: pa.Clip, words: Sequence[tuple]) -> np.ndarray:
    """Each word's start and end, or NaN if the transcript was not aligned whole."""
    whole = sum(getattr(word, "spoken", True) for word in words) == len(clip.words)
    return (
        np.array([word[1:3] for word in words]) if whole else np.full((len(clip.words), 2), np.nan)
    )


def an_hour(clips: Sequence[pa.Clip], alone: Sequence[np.ndarray]) -> str:
    """The sentences in one file, beside their alignments one by one."""
    starts = np.cumsum([0, *(len(clip.waveform) / RATE for clip in clips)])
    count = min(len(clips), int(np.searchsorted(starts, 3600)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        soundfile.write(
            folder / "hour.wav", np.concatenate([c.waveform for c in clips[:count]]), RATE
        )
        text = " ".join(word for clip in clips[:count] for word in clip.words)
        (folder / "hour.jsonl").write_text(json.dumps({"path": "hour.wav", "text": text}))
        seconds, megabytes = command("align", folder / "hour.jsonl", "--out", folder / "out.jsonl")
        words = json.loads((folder / "out.jsonl").read_text())["words"]
    expected = np.concatenate(
        [times + start for times, start in zip(alone[:count], starts, strict=False)]
    )
    near = np.abs([[word["start"], word["end"]] for word in words] - expected) <= TOLERANCE
    return (
        f"A file of {starts[count] / 60:.0f} minutes took {seconds:.0f} s, {megabytes:.0f} MB; "
        f"{near.mean():.1%} of its boundaries are those of its sentences aligned alone."
    )


def report(options: argparse.Namespace) -> str:
    """On the sentences whose words are all in the dictionary, which PocketSphinx needs."""
    model = pa.Recognizer.english()
    clean = [
        c
        for c in material.sentences(options, options.every)
        if all(w in model.hmm.lexicon for w in c.words)
    ]
    versions = clean, held_out.in_noises(clean, material.noises(options), 5)

    def by_sphinx() -> list[list[np.ndarray]]:
        peer = systems.sphinx(None, **systems.sphinx_settings(options) | {"beams": 1e-80})
        return [
            [boundaries(c, peer.align(c.waveform, c.words)) for c in clips] for clips in versions
        ]

    aligned = {
        "ours": [
            [boundaries(c, model.align(c.waveform, [c.words])[0]) for c in clips]
            for clips in versions
        ],
        "PocketSphinx": cached(
            options.out / "sphinx" / f"aligned {options.dev} {len(clean)}.pickle", by_sphinx
        ),
    }
    rows, theirs = [], np.concatenate(aligned["PocketSphinx"][0])
    for name, found in aligned.items():
        before, after = map(np.concatenate, found)
        known = np.isfinite(before)
        shares = (np.abs(other - before)[known] <= TOLERANCE for other in (after, theirs))
        failed = np.mean([np.isnan(times).any() for times in found[1]])
        rows.append(
            [name, *(f"{100 * share.mean():.1f}" for share in shares), f"{100 * failed:.1f}"]
        )
    header = [
        f"{len(clean)} sentences",
        "kept at 5 dB",
        "clean, as PocketSphinx's",
        "sentences lost at 5 dB",
    ]
    return f"{markdown_table(header, rows)}\n{an_hour(clean, aligned['ours'][0])}"
