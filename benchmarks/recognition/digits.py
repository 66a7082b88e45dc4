"""The digit model on children's strings, on AN4, and on noise alone."""

import argparse
from typing import Any

import torch_pitchasr as pa
from benchmarks.recognition import systems
from recipes import held_out
from recipes.common import cached
from recipes.digits import DIGITS, an4, digit_strings
from recipes.english.tasks import Task
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table

GRAMMAR = f"public <digits> = ({' | '.join(DIGITS)})*;"
HEADLINE = (20, 15, 10, 5, 0)


def sphinx_settings(options: argparse.Namespace) -> dict[str, Any]:
    """Our digit model's penalty was chosen on strings of digits, so PocketSphinx's settings are."""

    def choose() -> dict[str, Any]:
        noises = list(pa.data.load_noises(options.noise_train, RATE).values())
        children = held_out.digit_clips(options.speechocean762 / "train", RATE)[::2]
        tasks = [
            Task(GRAMMAR, clips[::2] + held_out.in_noises(clips[1::2], noises, 5), [])
            for clips in (children, digit_strings(an4(options.an4, "dev", RATE)))
        ]
        return systems.best_settings(tasks, wip=(0.65, 1e-2, 1e-4, 1e-6, 1e-9, 1e-12))

    return cached(options.out / "sphinx" / "settings for digits.pickle", choose)


def report(options: argparse.Namespace) -> str:
    noises, children = (
        held_out.dns_noises(options),
        held_out.digit_clips(options.speechocean762 / "test", RATE),
    )
    voiceless = [pa.Clip("", noise) for noise in held_out.without_voices(noises)]
    strings = digit_strings(an4(options.an4, "test", RATE))
    batches = list(
        pa.evaluation.mixtures(
            strings, pa.data.load_noises(options.noise_test, RATE), HEADLINE, RATE
        )
    )
    noisy_strings = [
        clip._replace(waveform=waveform[:length])
        for batch in batches
        if batch.condition.snr is not None
        for clip, waveform, length in zip(batch.clips, batch.waveform, batch.lengths, strict=True)
    ]
    sets = {
        "children": children,
        "at 5 dB": held_out.in_noises(children, noises, 5),
        "AN4 at 16 kHz": strings,
        "20 to 0 dB": noisy_strings[:: 3 * options.every],
        "words a minute in noise": voiceless,
    }
    ours = {"digits": pa.Recognizer.load(), "English": pa.Recognizer.english(DIGITS, reject=False)}
    rows = []
    for system in *ours, "PocketSphinx":
        rows.append([system])
        for name, clips in sets.items():
            if system in ours:
                heard = systems.recognized(ours[system], clips)
            else:
                heard = systems.sphinx_heard(
                    options, f"digits {name}", GRAMMAR, clips, sphinx_settings
                )
            minutes = sum(len(clip.waveform) for clip in clips) / RATE / 60
            rows[-1].append(
                str(systems.accuracy(clips, heard))
                if clips[0].words
                else f"{sum(map(len, heard)) / minutes:.1f}"
            )
    return markdown_table(["word accuracy", *sets], rows)
