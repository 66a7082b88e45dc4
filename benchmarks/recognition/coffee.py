"""Picovoice's coffee orders in its kitchen noise: the share with every slot right."""

import argparse
import json
import random
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from torch import Tensor

import torch_pitchasr as pa
from benchmarks.measure import in_turns
from benchmarks.recognition import systems
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.search.grammar import WordArc, spelling_out

GRAMMAR = Path(__file__).with_name("coffee.jsgf").read_text()
SNRS, STREAM_SNRS = range(6, 25, 3), (6, 15, 24)


def in_kitchen(clip: pa.Clip, kitchen: Tensor, snr: float) -> pa.Clip:
    """The SNR compares the loudest blocks of 2,048 samples."""
    speech = clip.waveform
    start = random.Random(f"{clip.id} {snr}").randrange(len(kitchen) - len(speech))
    noise = kitchen[start : start + len(speech)]
    loudest, loudest_noise = (x.unfold(0, 2048, 2048).norm(dim=1).max() for x in (speech, noise))
    mixture = speech + noise * loudest / loudest_noise * 10 ** (-snr / 20)
    return clip._replace(waveform=mixture / (2 * mixture.abs().max()))


def slots(arcs: Sequence[WordArc], words: Iterable[str]) -> dict[str, str] | None:
    """The words under each tag, if the grammar allows them."""
    said, filled, state = spelling_out(arcs, list(words)), defaultdict(list), 0
    while arc := next((arc for arc in said if arc.source == state), None):
        for tag in arc.tags:
            filled[tag].append(arc.word)
        state = arc.target
    return {tag: " ".join(said) for tag, said in filled.items()} or None


def report(options: argparse.Namespace) -> str:
    labels = json.loads((options.coffee / "label.json").read_text())
    paths = sorted((options.coffee / "clean").glob("*.wav"))[:: options.every]
    orders = [pa.Clip(path.name, pa.load_audio(path, RATE)[0][0]) for path in paths]
    wanted = [{tag: said.strip() for tag, said in labels[o.id]["slots"].items()} for o in orders]
    kitchen = pa.load_audio(options.coffee / "kitchen.wav", RATE)[0][0]
    model, shares = pa.Recognizer.english(grammar=GRAMMAR, reject=False), defaultdict(dict)
    for snr in SNRS:
        clips = [in_kitchen(order, kitchen, snr) for order in orders]
        heard = (
            systems.by_streams(GRAMMAR, clips)
            if snr in STREAM_SNRS
            else {"ours": systems.recognized(model, clips)}
        )
        heard["ours, with rejection"] = list(map(model.decoder.accepted, heard["ours"]))
        heard["PocketSphinx"] = systems.sphinx_heard(options, f"coffee {snr}", GRAMMAR, clips)
        for name, found in heard.items():
            filled = (slots(model.grammar.arcs, (word.word for word in words)) for words in found)
            shares[name][snr] = 100 * np.mean([a == b for a, b in zip(filled, wanted, strict=True)])
    rows = [
        [
            name,
            *(f"{by_snr[snr]:.1f}" if snr in by_snr else "" for snr in SNRS),
            f"{np.mean(list(by_snr.values())):.1f}" * (len(by_snr) == len(SNRS)),
        ]
        for name, by_snr in shares.items()
    ]
    table = markdown_table([f"{len(orders)} orders", *(f"{snr} dB" for snr in SNRS), "mean"], rows)
    return f"{table}\n{speed(options, [in_kitchen(order, kitchen, 15) for order in orders[:20]])}"


def speed(options: argparse.Namespace, clips: Sequence[pa.Clip]) -> str:
    systems_timed = {
        "ours": pa.Recognizer.english(grammar=GRAMMAR),
        "PocketSphinx, defaults": systems.sphinx(GRAMMAR),
        "PocketSphinx, tuned": systems.sphinx(GRAMMAR, **systems.sphinx_settings(options)),
    }
    seconds, rows = sum(len(clip.waveform) for clip in clips) / RATE, []
    works = [
        lambda run=system.recognize: [run(clip.waveform) for clip in clips]
        for system in systems_timed.values()
    ]
    for name, timing in zip(systems_timed, in_turns(works), strict=True):
        rows.append([name, f"{seconds / timing.seconds:.1f}", f"{timing.megabytes:.0f}"])
    return markdown_table(["one order at a time", "x real time", "peak MB"], rows)
