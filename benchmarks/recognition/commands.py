"""Five words of Speech Commands that no model was trained on, among ten, and what is refused."""

import argparse
from collections.abc import Sequence

import numpy as np

import torch_pitchasr as pa
from benchmarks.recognition import systems
from recipes import held_out
from recipes.broad.corpora import UNSEEN_COMMANDS
from recipes.english.tasks import Tasks
from torch_pitchasr.evaluation import markdown_table


def confidences(heard: systems.Heard) -> np.ndarray:
    return np.array([words[0].confidence if words else -np.inf for words in heard])


def sphinx_threshold(options: argparse.Namespace) -> float:
    """It keeps as large a share of the dev commands as it refuses of the other sounds."""
    task = Tasks(options).commands(1200)
    inside, outside = (
        confidences(
            systems.sphinx_heard(options, "dev commands", task.grammar, clips, compallsen=True)
        )
        for clips in (task.inside, task.outside)
    )
    return max(inside, key=lambda least: min((inside >= least).mean(), (outside < least).mean()))


def right(clips: Sequence[pa.Clip], heard: systems.Heard) -> np.ndarray:
    return np.array(
        [tuple(w.word for w in words) == c.words for c, words in zip(clips, heard, strict=True)]
    )


def report(options: argparse.Namespace) -> str:
    grammar, noises = Tasks(options).commands(0).grammar, held_out.dns_noises(options)
    clips = [
        pa.Clip(str(path), pa.load_audio(path, held_out.RATE)[0][0], (path.parent.name,))
        for path in sorted((options.speech_commands / "dev").glob("*/*.wav"))
    ]
    unseen, others = (
        [c for c in clips if (c.words[0] in UNSEEN_COMMANDS) == kept] for kept in (True, False)
    )
    sets = {"clean": unseen, "5 dB": held_out.in_noises(unseen, noises, 5)}
    by_set = [
        systems.by_streams(grammar, said)
        | {"PocketSphinx": systems.sphinx_heard(options, f"commands {name}", grammar, said)}
        for name, said in sets.items()
    ]
    rows = [
        [name, *(f"{100 * right(unseen, found[name]).mean():.1f}" for found in by_set)]
        for name in by_set[0]
    ]
    table = markdown_table([f"{len(unseen)} unseen words", *sets], rows)

    pieces = [
        pa.Clip(str(i), piece)
        for i, noise in enumerate(noises)
        for piece in noise.split(held_out.RATE)[::5]
    ]
    sets |= {"other words": others, "noise": pieces}
    model, least, rows = pa.Recognizer.english(grammar=grammar), sphinx_threshold(options), []
    for system in "ours", "PocketSphinx":
        rows.append([system])
        for name, said in sets.items():
            if system == "ours":
                heard = systems.recognized(model, said)
            else:
                heard = systems.sphinx_heard(
                    options, f"judged {name}", grammar, said, compallsen=True
                )
                heard = [
                    words * bool(keep)
                    for words, keep in zip(heard, confidences(heard) >= least, strict=True)
                ]
            kept = 100 * np.mean([bool(words) for words in heard])
            cell = f"{kept:.1f} ({100 * right(said, heard).mean():.1f})"
            rows[-1].append(f"{100 - kept:.1f}" if name in ("other words", "noise") else cell)
    header = [
        "with rejection",
        "kept (and right), clean",
        "at 5 dB",
        "other words refused",
        "noise refused",
    ]
    return f"{table}\n{markdown_table(header, rows)}"
