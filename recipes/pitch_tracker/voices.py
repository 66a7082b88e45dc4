"""Voices with an F0 to learn: model-labelled recordings, and synthetic ones whose F0 is exact."""

import math
import random
from typing import NamedTuple

import numpy as np
import parselmouth
import pysptk
import pyworld
import torch
from swift_f0 import SwiftF0
from torch import Tensor

from torch_pitchasr.data.augment import change_speed
from torch_pitchasr.data.clips import Clip

RATE, STEP = 8000, 40
"""Label ``k`` describes sample ``k * STEP``."""


class Voice(NamedTuple):
    waveform: Tensor
    f0: Tensor
    """0 where unvoiced, or where the labellers disagree."""
    voicing: Tensor


def _label_times(samples: int) -> np.ndarray:
    return np.arange(samples // STEP + 1) * STEP / RATE


def _nearest(times: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return values[np.interp(wanted, times, np.arange(len(times))).round().astype(int)]


def model_labelled(waveform: Tensor, swift: SwiftF0) -> Voice:
    """Praat, RAPT and SwiftF0 vote on clean audio. An F0 counts where two are within 10 %."""
    samples = (waveform / waveform.abs().max() / 2).double().numpy()
    times = _label_times(len(samples))
    praat = parselmouth.Sound(samples, RATE).to_pitch_ac(STEP / RATE, 60, pitch_ceiling=450)
    rapt = pysptk.rapt(np.float32(samples * 32768), RATE, 2 * STEP, min=60, max=450)
    neural = swift.detect(samples, RATE, 55, 450)
    tracks = [
        (praat.xs(), praat.selected_array["frequency"]),
        (
            np.arange(len(rapt)) * 2 * STEP / RATE + 0.008,
            rapt,
        ),  # RAPT's frames start at their time.
        (neural.timestamps, neural.pitch_hz * (neural.confidence >= 0.5)),
    ]
    votes = np.stack([_nearest(*track, times) for track in tracks])
    median = np.median(votes, 0)
    agreed = (median > 0) & ((np.abs(votes - median) <= 0.1 * median).sum(0) >= 2)
    voicing = np.array([0, 0.2, 0.85, 1])[(votes > 0).sum(0)]
    return Voice(waveform, torch.tensor(median * agreed).float(), torch.tensor(voicing).float())


def sped_up(voice: Voice, factor: float) -> Voice:
    """Pitch and formants scaled together. Factors up to 2 cover children."""
    waveform = change_speed(Clip("", voice.waveform), factor).waveform
    source = (torch.arange(len(waveform) // STEP + 1) * factor).round().long()
    source = source.clamp_max(len(voice.f0) - 1)
    return Voice(waveform, voice.f0[source] * factor, voice.voicing[source])


def resynthesized(voice: Voice, draw: random.Random) -> Voice:
    """WORLD speaks the recording's spectral envelope on a new melody between 50 and 800 Hz."""
    known, times = voice.f0.numpy() > 0, _label_times(len(voice.waveform))
    voiced = voice.voicing.numpy() > 0.5
    contour = np.interp(times, times[known], np.log(voice.f0.numpy()[known]))
    envelope = pyworld.cheaptrick(
        voice.waveform.double().numpy(), np.exp(contour) * voiced, times, RATE
    )
    melody = np.convolve(contour - contour[known].mean(), np.hanning(7) / 3, "same")
    melody += draw.uniform(0, 0.2) * np.sin(times * draw.uniform(2, 12) + draw.uniform(0, 6))
    f0 = np.exp(melody + draw.uniform(math.log(60), math.log(650))).clip(50, 800) * voiced
    breath = np.linspace(draw.uniform(0.001, 0.15), draw.uniform(0.2, 0.95), envelope.shape[1])
    aperiodicity = np.where(voiced[:, None], breath, 1.0)
    samples = pyworld.synthesize(f0, envelope, aperiodicity, RATE, 1000 * STEP / RATE)
    waveform = torch.tensor(samples[: len(voice.waveform)]).float()
    return Voice(waveform, torch.tensor(f0).float(), torch.tensor(voiced).float())


def sung_tone(draw: random.Random, seconds: float = 3.0) -> Voice:
    """A held or gliding harmonic tone, from a lone sinusoid to a full spectrum."""
    time = torch.arange(round(seconds * RATE), dtype=torch.float64) / RATE
    octaves = draw.uniform(0, 4) + draw.choice((0, draw.gauss(0, 0.5))) * (time - seconds / 2)
    octaves += draw.choice((0, 0.05)) * (draw.uniform(10, 40) * time).sin()
    f0 = 50 * 2 ** octaves.clamp(0, 4)
    phase, slope = 2 * math.pi * f0.cumsum(0) / RATE, draw.uniform(0, 2)
    waveform = torch.zeros(len(time))
    for k in range(1, 1 + draw.choice((1, 3, 6, 12, 25, 60))):
        harmonic = (k * phase + draw.uniform(0, 6)).sin() * (k * f0 < 0.48 * RATE)
        waveform += harmonic * k**-slope * math.exp(draw.gauss(0, 0.3))
    sounding = time >= 0
    if draw.random() < 0.5:
        sounding = (time * draw.uniform(2, 9) + draw.uniform(0, 6)).sin() > draw.uniform(-0.8, 0.2)
    voiced = sounding[::STEP].float()
    return Voice(waveform * sounding, f0[::STEP].float() * voiced, voiced)
