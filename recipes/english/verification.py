"""The verifier: trained on readings of the training speakers, and calibrated on those of dev."""

import argparse
import random
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.nn.utils.rnn import pad_sequence

import torch_pitchasr as pa
from recipes.broad.training import train_network
from recipes.common import cached, stage
from recipes.english.readings import Reading, Readings
from recipes.english.speakers import Speakers
from recipes.english.thresholds import best_threshold
from torch_pitchasr.search.confidence import confidences, fit_calibration
from torch_pitchasr.search.verifier import GAP, Tokens, Verifier, VerifyingNetwork

BATCHES_OF_SCENES = {"train": 3000, "dev": 250}
_SAVED_TOGETHER = 50
_STEPS, _LEARNING_RATE, _READINGS_A_STEP = 4000, 2e-3, 128
_NO_WORD = -1.0


def readings(
    options: argparse.Namespace, model: pa.Recognizer, speakers: Speakers, part: str
) -> list[Reading]:
    source = Readings(model, speakers)

    def read(start: int) -> list[Reading]:
        found = (
            own for seed in range(start, start + _SAVED_TOGETHER) for own in source.batch(seed)
        )
        return [
            own._replace(tokens=own.tokens._replace(cues=own.tokens.cues.half())) for own in found
        ]

    with stage(f"reading {part} scenes"):
        starts = range(0, BATCHES_OF_SCENES[part], _SAVED_TOGETHER)
        folder = options.out / "readings" / part
        return [
            own for start in starts for own in cached(folder / str(start), partial(read, start))
        ]


def collated(group: Sequence[Reading]) -> tuple[Tokens, Tensor]:
    parts = zip(*(reading.tokens for reading in group), strict=True)
    cues, units, words = (
        pad_sequence(list(own), True, padding)
        for own, padding in zip(parts, (0, 0, GAP - 1), strict=True)
    )
    is_right = pad_sequence([reading.is_right for reading in group], True, _NO_WORD)
    return Tokens(cues.float(), units, words), is_right


def losses(network: VerifyingNetwork, batch: tuple[Tokens, Tensor]) -> dict[str, Tensor]:
    odds, is_right = network(batch[0]), batch[1]
    each = binary_cross_entropy_with_logits(odds, is_right.clamp_min(0), reduction="none")
    words = each[:, 1:][is_right[:, 1:] != _NO_WORD]
    return {"phrases": each[:, 0].mean(), "words": words.mean()}


def by_length(found: Sequence[Reading]) -> list[list[Reading]]:
    ordered = sorted(found, key=lambda reading: len(reading.tokens.units))
    return [ordered[n : n + _READINGS_A_STEP] for n in range(0, len(ordered), _READINGS_A_STEP)]


def train_verifier(
    options: argparse.Namespace, n_units: int, train: Sequence[Reading], dev: Sequence[Reading]
) -> Verifier:
    verifier = Verifier(n_units)
    network, groups, held_out = (
        verifier.network,
        by_length(train),
        list(map(collated, by_length(dev))),
    )

    def batch(draw: random.Random) -> tuple[Tokens, Tensor]:
        middle = draw.randrange(len(groups))
        near = [reading for group in groups[max(0, middle - 8) : middle + 8] for reading in group]
        return collated(draw.sample(near, _READINGS_A_STEP))

    def judge() -> dict[str, float]:
        each = [losses(network, own) for own in held_out]
        return {name: float(np.mean([own[name] for own in each])) for name in each[0]}

    own = {"steps": _STEPS, "learning_rate": _LEARNING_RATE}
    schedule = argparse.Namespace(**vars(options) | own)
    train_network(network, batch, partial(losses, network), judge, schedule, "verifier")
    return verifier


@torch.no_grad()
def calibrate(network: VerifyingNetwork, dev: Sequence[Reading]) -> float:
    """For speakers that the acoustic model has not heard. It gives the default threshold."""
    rows = defaultdict(list)
    for group in by_length(dev):
        for reading, odds in zip(group, network(collated(group)[0]).tolist(), strict=True):
            spotted = int(reading.kind.startswith("spotted"))
            for place, is_right in enumerate(reading.is_right.tolist()):
                rows[spotted, min(place, 1)].append((odds[place], 1.0, is_right))
    tables = {place: np.array(own) for place, own in rows.items()}
    for place, table in tables.items():
        fitted = fit_calibration(table[:, :2], table[:, 2], (1.0, 0.0))
        network.calibration[place] = torch.tensor(fitted)
    phrases = tables[0, 0]
    sure = np.array(confidences(phrases[:, :2], network.calibration[0, 0].tolist()))
    return round(best_threshold(sure[phrases[:, 2] == 1], sure[phrases[:, 2] == 0])[1], 2)


def add_verifier(
    options: argparse.Namespace, model: pa.Recognizer, train: Speakers, dev: Speakers
) -> None:
    taught, held_out = (
        readings(options, model, train, "train"),
        readings(options, model, dev, "dev"),
    )
    verifier = train_verifier(options, len(model.hmm.units), taught, held_out)
    model.decoder.rejection_threshold = calibrate(verifier.network.eval(), held_out)
    model.hmm.verifier = verifier
