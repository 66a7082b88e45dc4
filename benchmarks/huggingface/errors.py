"""Word errors of each model behind each front end, with paired intervals."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.huggingface.models import Model, fingerprint, kept, results
from recipes.held_out import in_noises
from recipes.peers import enhancers
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.huggingface import feature_extractor

SNRS, SNR_IN_ROOMS = {"clean": None, "20 dB": 20, "5 dB": 5, "0 dB": 0}, 10
_WITH_PEERS = ("0 dB", "rooms")


def conditions(options: argparse.Namespace) -> dict[str, list[pa.Clip]]:
    clips, noises = material.sentences(options, options.every), material.noises(options)
    far = material.in_rooms(clips, material.responses(options))
    near = {name: in_noises(clips, noises, snr) for name, snr in SNRS.items()}
    return near | {"rooms": in_noises(far, noises, SNR_IN_ROOMS)}


def heard(
    model: Model,
    extractor: Any,
    clips: Sequence[pa.Clip],
    enhance: Callable[..., np.ndarray] = np.copy,
) -> list[str]:
    return [model.transcribe(extractor, enhance(clip.waveform.numpy())) for clip in clips]


def report(options: argparse.Namespace) -> str:
    sets = conditions(options)
    return "\n".join(_table(options, Model(name), sets) for name in options.models)


def _table(options: argparse.Namespace, model: Model, sets: dict[str, list[pa.Clip]]) -> str:
    ours, gtcrn = (
        feature_extractor(model.name),
        partial(enhancers.gtcrn, options.peers / "gtcrn.onnx"),
    )
    systems = {
        "unprocessed": (model.own_extractor, np.copy, list(sets)),
        "ours": (ours, np.copy, list(sets)),
        "GTCRN": (model.own_extractor, gtcrn, _WITH_PEERS),
        "DeepFilterNet3": (model.own_extractor, enhancers.deepfilternet, _WITH_PEERS),
    }
    rows, unprocessed = [], {}
    for system, (extractor, enhance, wanted) in systems.items():
        if system not in ("unprocessed", *(options.systems or systems)):
            continue
        key, cells = f"ours {fingerprint(ours)}" if system == "ours" else system, {}
        for name in wanted:
            texts = kept(
                options,
                model,
                f"{key}, {name}",
                partial(heard, model, extractor, sets[name], enhance),
            )
            own = results(sets[name], texts)
            cells[name] = f"{100 - own.accuracy().value:.2f}"
            if unprocessed.setdefault(name, own) is not own:
                change = unprocessed[name].gain_over(own)
                cells[name] += f" [{change.low:+.1f}, {change.high:+.1f}]"
        rows.append([system, *(cells.get(name, "") for name in sets)])
    return markdown_table([f"{model.name}: errors, % [their change]", *sets], rows)
