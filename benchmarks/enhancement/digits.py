"""PocketSphinx behind an enhancer, on AN4's digit strings with a loop of digits as its grammar."""

import argparse
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.digits import DIGITS, an4, digit_strings
from recipes.peers.recognizers import Sphinx
from torch_pitchasr.data.augment import shape_spectrum, tilt
from torch_pitchasr.evaluation import Condition, score

RATE, SNRS = 16000, (10.0, 5.0, 0.0)


def wide_band_noises() -> list[Tensor]:
    """Synthetic noises to 8 kHz that no model was trained on: a humming fan, and surf."""
    time = torch.arange(20 * RATE) / RATE
    white = torch.randn(2, len(time), generator=torch.Generator().manual_seed(7))
    hum = sum(torch.sin(2 * torch.pi * hz * time) for hz in (50, 100, 150, 1870, 5300))
    fan = (
        shape_spectrum(white[0], tilt(RATE, -1.5) * (1.5 + torch.linspace(0, 40, 257).sin()))
        + 0.15 * hum
    )
    surf = shape_spectrum(white[1], tilt(RATE, -3)) * (
        1.2 + 0.6 * torch.sin(2 * torch.pi * 0.4 * time)
    )
    return [fan, surf]


def sphinx_errors(
    options: argparse.Namespace, system: Callable[[np.ndarray], np.ndarray]
) -> list[str]:
    """Each string gets one recorded noise, which stops at 4 kHz, and one synthetic at each SNR."""
    clips = digit_strings(an4(options.an4, "test", RATE))
    sphinx = Sphinx(f"public <digits> = ({' | '.join(DIGITS)})+;")
    families = {
        "recorded": list(pa.data.load_noises(options.noise_test, RATE).values()),
        "wide-band": wide_band_noises(),
    }
    trials = [(Condition(), clip, clip.waveform) for clip in clips]
    for family, noises in families.items():
        for k, snr in enumerate(SNRS):
            for i, clip in enumerate(clips):
                noisy = pa.mix(clip.waveform, noises[(i + 3 * k) % len(noises)], snr, RATE, clip.id)
                trials.append((Condition(family, snr), clip, noisy))
    results = score(
        (condition, [clip], [sphinx.transcribe(system(audio.numpy()))])
        for condition, clip, audio in trials
    )
    chosen = [None], *([snr] for snr in SNRS), SNRS
    return [f"{100 - results.accuracy(snrs).value:.1f}" for snrs in chosen]
