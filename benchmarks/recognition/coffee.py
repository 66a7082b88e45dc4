"""Orders in a kitchen's noise, from near and across rooms: the share with every slot right."""

import argparse
from collections import defaultdict

import numpy as np

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.measure import in_turns
from benchmarks.recognition import systems
from benchmarks.recognition.orders import USUAL_SNR, are_right, in_kitchen, kitchen, orders
from recipes.held_out import RATE
from torch_pitchasr.evaluation import markdown_table

SNRS, WITH_STREAMS = range(6, 25, 3), ("6 dB", "15 dB", "24 dB", "rooms")


def report(options: argparse.Namespace) -> str:
    task, noise = orders(options), kitchen(options)
    dry = {f"{snr} dB": (task.clips, snr) for snr in SNRS}
    conditions = dry | {
        "rooms": (material.in_rooms(task.clips, material.responses(options)), USUAL_SNR)
    }
    model, shares = pa.Recognizer.english(grammar=task.grammar), defaultdict(dict)
    for condition, (speech, snr) in conditions.items():
        clips = [in_kitchen(order, noise, snr) for order in speech]
        heard = (
            systems.by_streams(task.grammar, clips)
            if condition in WITH_STREAMS
            else {"ours": systems.recognized(model.replaced(reject=False), clips)}
        )
        heard["ours, with rejection"] = systems.recognized(model, clips)
        name = f"coffee {condition}"
        heard["PocketSphinx"] = systems.sphinx_heard(options, name, task.grammar, clips)
        for system, found in heard.items():
            shares[system][condition] = 100 * are_right(task, found).mean()
    for own in shares.values():
        if set(dry) <= set(own):
            own["mean"] = np.mean([own[condition] for condition in dry])
    columns = [*dry, "mean", "rooms"]
    rows = [
        [system, *(f"{own[column]:.1f}" if column in own else "" for column in columns)]
        for system, own in shares.items()
    ]
    return markdown_table([f"{len(task.clips)} orders", *columns], rows)


def speed(options: argparse.Namespace) -> str:
    task, noise = orders(options), kitchen(options)
    clips = [in_kitchen(order, noise, USUAL_SNR) for order in task.clips[:20]]
    systems_timed = {
        "ours": pa.Recognizer.english(grammar=task.grammar),
        "PocketSphinx, defaults": systems.sphinx(task.grammar),
        "PocketSphinx, tuned": systems.sphinx(task.grammar, **systems.sphinx_settings(options)),
    }
    seconds, rows = sum(len(clip.waveform) for clip in clips) / RATE, []
    works = [
        lambda run=system.recognize: [run(clip.waveform) for clip in clips]
        for system in systems_timed.values()
    ]
    for name, timing in zip(systems_timed, in_turns(works), strict=True):
        rows.append([name, f"{seconds / timing.seconds:.1f}", f"{timing.megabytes:.0f}"])
    return markdown_table(["one order at a time", "x real time", "peak MB"], rows)
