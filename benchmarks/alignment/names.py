"""Synthetic commands for devices whose names the dictionary lacks, so that they are guessed."""

import argparse
from functools import partial
from pathlib import Path

import torch_pitchasr as pa
from recipes.common import cached
from recipes.peers.voices import VOICES, synthesized
from torch_pitchasr.evaluation import markdown_table

GRAMMAR = Path(__file__).with_name("devices.jsgf").read_text()
DEV_NAMES = (
    *("fitbit", "lutron", "vitamix", "breville", "sonoff", "wemo", "tivoli", "zigbee", "ubiquiti"),
    *("nvr", "govee", "smartplug", "raspi", "vizio", "miele", "chromebook"),
)


def commands(name: str) -> list[str]:
    if name.endswith("'s"):
        return [f"turn on the lights in {name} room", f"switch off the fan in {name} room"]
    return [f"turn on the {name}", f"switch off the {name} in the office"]


def report(options: argparse.Namespace) -> str:
    more = "".join(f"{name} | " for name in DEV_NAMES) * options.dev
    model = pa.Recognizer.english(grammar=GRAMMAR.replace("<device> = ", f"<device> = {more}"))
    unlisted = [word for word in model.words if word not in model.hmm.lexicon]
    rows, total, count = [], 0, 0
    for name in (name for name in unlisted if (name in DEV_NAMES) == options.dev):
        said = [(text, voice) for text in commands(name) for voice in range(len(VOICES))]
        right = sum(
            model.transcribe(
                cached(
                    options.out / "voices" / f"{text} {voice}", partial(synthesized, text, voice)
                )
            )
            == [text.split()]
            for text, voice in said
        )
        rows.append([name, ", ".join(model.guessed.get(name, [])), f"{right} of {len(said)}"])
        total, count = total + right, count + len(said)
    rows.append(["all", "", f"{100 * total / count:.1f} %"])
    return markdown_table(["name", "guessed", "kept and right"], rows)
