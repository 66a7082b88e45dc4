"""What ten minutes in one unusual noise bring: `tune_for` on dev speakers, scored on others."""

import argparse
import math
import random
from functools import partial
from itertools import accumulate

import torch
from torch import Tensor
from torch.nn.functional import interpolate

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.huggingface.errors import heard
from benchmarks.huggingface.models import HELD_OUT, Model, fingerprint, kept, results
from recipes.held_out import RATE, in_noises
from torch_pitchasr.evaluation import markdown_table
from torch_pitchasr.huggingface import feature_extractor

_SECONDS, _SNR = 600, 0
_RESONANCES = 600, 1400, 2700


def saw(seconds: int, seed: int) -> Tensor:
    """A synthetic power saw, whose pitch and loudness wander under its load as a voice's do."""
    generator, samples = torch.Generator().manual_seed(seed), seconds * RATE

    def wandering(per_second: int) -> Tensor:
        points = torch.randn(1, 1, seconds * per_second, generator=generator)
        return interpolate(points, samples, mode="linear")[0, 0]

    f0 = 190 * 2 ** (0.3 * wandering(3))
    phase, sound = 2 * math.pi * f0.double().cumsum(0) / RATE, torch.zeros(samples)
    for number in range(1, 25):
        gain = sum(1 / (1 + ((number * f0 - hertz) / 200) ** 2) for hertz in _RESONANCES)
        sound += gain * (number * f0 < RATE / 2) * (number * phase).sin().float()
    return (sound + 0.1 * torch.randn(samples, generator=generator)) * 2 ** (0.6 * wandering(5))


def report(options: argparse.Namespace) -> str:
    dev = material.sentences(argparse.Namespace(**vars(options) | {"dev": True}))
    test = material.sentences(options, options.every)
    scored = {clip.id for clip in test}
    dev = [clip for clip in random.Random(0).sample(dev, len(dev)) if clip.id not in scored]
    ends = accumulate(len(clip.waveform) for clip in dev)
    speech = [clip for clip, end in zip(dev, ends, strict=True) if end <= _SECONDS * RATE]
    noisy, rows = in_noises(test, [saw(120, seed=1)], _SNR), []
    for model in (Model(name) for name in options.models if name != HELD_OUT):
        default = feature_extractor(model.name)
        key = f"saw, {fingerprint(default)}"
        tune = partial(pa.tune_for, model.name, speech, [saw(120, seed=0)], language="en")
        tuned = feature_extractor(model.name, kept(options, model, f"{key}, front", tune))
        found = [
            results(noisy, kept(options, model, name, partial(heard, model, extractor, noisy)))
            for name, extractor in (
                ("saw", model.own_extractor),
                (key, default),
                (f"{key}, tuned", tuned),
            )
        ]
        errors = (f"{100 - own.accuracy().value:.1f}" for own in found)
        rows.append([model.name, *errors, str(found[2].gain_over(found[1]))])
    return markdown_table(
        [f"errors at {_SNR} dB, %", "unprocessed", "default", "tuned", "gain"], rows
    )
