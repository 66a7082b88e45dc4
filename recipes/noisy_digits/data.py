"""The speech that the digit models are trained on, and the mixtures that they are tuned on."""

import argparse
import random
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.common import cached, stage
from recipes.digits import DIGITS, an4, digit_strings, fsdd
from recipes.noisy_digits.segments import align, word_runs
from torch_pitchasr.data import babble, change_speed, load_noises, random_channel, shape_spectrum

RATE = 8000
STATES = 12
"""Fewer than the papers' 16, because AN4's fast speakers say some digits in under 0.16 s."""
SPEEDS = (0.86, 0.93, 1.0, 1.07, 1.14)
FSDD_TAKES = range(20)


class Material(NamedTuple):
    train: list[pa.Clip]
    """Every run of digits that the train speakers say, cut out by forced alignment."""
    dev: list[pa.Clip]
    fsdd: list[pa.Clip]
    dev_strings: list[pa.Clip]
    dev_noises: dict[str, Tensor]


def material(options: argparse.Namespace) -> Material:
    return cached(options.out / "material.pickle", lambda: _prepare(options))


def _prepare(options: argparse.Namespace) -> Material:
    train, dev = (an4(options.an4, part) for part in ("train", "dev"))
    with stage("aligning AN4"):
        aligner = pa.train(train, pa.frontend("mfcc"), states=10, mixtures=2, augment=False)
        known = set(aligner.words)
        runs = [
            [
                run
                for clip, words in align(aligner, [c for c in part if set(c.words) <= known])
                for run in word_runs(clip, words, DIGITS, RATE)
            ]
            for part in (train, dev)
        ]
    noises = {
        name: noise[: 60 * RATE].clone() for name, noise in load_noises(options.noise_train).items()
    }
    noises["train-speaker babble"] = babble([clip.waveform for clip in train], 16, 60 * RATE)
    return Material(runs[0], runs[1], fsdd(options.fsdd, FSDD_TAKES), digit_strings(dev), noises)


def perturbed(
    runs: list[pa.Clip],
    digits: list[pa.Clip],
    speeds: tuple[float, ...] = SPEEDS,
    channels: bool = True,
) -> list[pa.Clip]:
    """Each run at each speed and each FSDD digit at one, through other microphones. No noise.

    Some get digital silence around them, so that the silence model knows it.
    """
    draw = random.Random(0)
    clips = [change_speed(run, speed) for run in runs for speed in speeds]
    # FSDD has only men, so it is mostly sped up.
    clips += [
        change_speed(digit, draw.choice(speeds) + 0.06 * (len(speeds) > 1)) for digit in digits
    ]
    varied = []
    for clip in clips:
        waveform = clip.waveform
        if channels:
            waveform = shape_spectrum(
                waveform, random_channel(RATE, draw, draw.choice((0.3, 0.6, 1)))
            )
        if draw.random() < 0.1:
            waveform = pad(waveform, (draw.randrange(2400), draw.randrange(2400)))
        if len(waveform) >= 256 + 80 * STATES * len(clip.words):
            varied.append(clip._replace(waveform=torch.clone(waveform)))
    return varied


def training_set(speech: Material, with_dev: bool) -> list[pa.Clip]:
    return perturbed(speech.train + speech.dev * with_dev, speech.fsdd)
