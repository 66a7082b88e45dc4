"""Other voices, channels, rooms and noises, made from the recordings at hand."""

import math
import random
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.mixing import level_ramp, noise_segment, unit_power
from torch_pitchasr.dsp.resample import resample


def change_speed(clip: Clip, factor: float) -> Clip:
    """Played ``factor`` times as fast, which scales the pitch and the vocal tract with it."""
    faster = resample(clip.waveform, round(100 * factor), 100)
    return clip._replace(id=f"{clip.id}*{factor}", waveform=faster)


def shape_spectrum(waveform: Tensor, gains: Tensor) -> Tensor:
    """A zero-phase filter, with ``gains`` spaced evenly from 0 Hz to the Nyquist frequency."""
    size = _padded_size(waveform.shape[-1] + 2 * len(gains))
    response = torch.nn.functional.interpolate(
        gains[None, None], size // 2 + 1, mode="linear", align_corners=True
    )
    filtered = torch.fft.irfft(torch.fft.rfft(waveform, size) * response[0, 0], size)
    return filtered[..., : waveform.shape[-1]]


def _padded_size(length: int) -> int:
    return math.ceil(length / 2048) * 2048


def _frequencies(sample_rate: int) -> Tensor:
    return torch.linspace(0, sample_rate / 2, 257).clamp_min(1)


def band_pass(sample_rate: int, low: float = 300, high: float = 3400) -> Tensor:
    """Gains for :func:`shape_spectrum`: fourth-order edges, by default a telephone's."""
    frequencies = _frequencies(sample_rate)
    return ((1 + (low / frequencies) ** 8) * (1 + (frequencies / high) ** 8)).rsqrt()


def tilt(sample_rate: int, decibels_per_octave: float) -> Tensor:
    """Gains for :func:`shape_spectrum`: a slope through 1 kHz, flat under 100 Hz."""
    octaves = (_frequencies(sample_rate).clamp_min(100) / 1000).log2()
    return 10 ** (decibels_per_octave * octaves / 20)


def random_channel(
    sample_rate: int, draw: random.Random, strength: float = 1.0, telephone: bool = True
) -> Tensor:
    """Gains of a plausible microphone: a tilt, some broad ripples, and at times a band limit."""
    gains = tilt(sample_rate, strength * draw.gauss(0, 1.5))
    position = (_frequencies(sample_rate) / (sample_rate / 2)).sqrt()
    for ripple in range(2, 7):
        phase = ripple * math.pi * position + draw.uniform(0, 2 * math.pi)
        gains = gains * 10 ** (strength * draw.gauss(0, 1.5) * phase.cos() / 20)
    if telephone and draw.random() < 0.25 * strength:
        gains = gains * band_pass(sample_rate, draw.uniform(80, 350), draw.uniform(3000, 4500))
    return gains


def reverberate(
    waveform: Tensor, sample_rate: int, rt60: float, direct_db: float, seed: int = 0
) -> Tensor:
    """Add a tail that decays 60 dB in ``rt60`` seconds, ``direct_db`` under the sound."""
    taps = round(rt60 * sample_rate)
    tail = torch.randn(taps, generator=torch.Generator().manual_seed(seed))
    tail = pad(tail * 10 ** (-3 * torch.arange(taps) / taps), (sample_rate // 200, 0))
    tail = tail / tail.norm() * 10 ** (-direct_db / 20)
    size = _padded_size(waveform.shape[-1] + len(tail))
    echo = torch.fft.irfft(torch.fft.rfft(waveform, size) * torch.fft.rfft(tail, size), size)
    return waveform + echo[..., : waveform.shape[-1]]


def random_noise(
    recordings: Sequence[Tensor], length: int, sample_rate: int, draw: random.Random
) -> Tensor:
    """Unit-power noise: one or two recordings or white noise, recoloured, at times uneven."""
    noise = torch.zeros(length)
    for weight in (1, draw.choice((0, 0, 0.3, 0.7))):
        if weight and draw.random() < 0.08:
            generator = torch.Generator().manual_seed(draw.getrandbits(32))
            white = torch.randn(length, generator=generator)
            noise += weight * unit_power(
                shape_spectrum(white, tilt(sample_rate, draw.uniform(-6, 1)))
            )
        elif weight:
            noise += weight * noise_segment(draw.choice(recordings), length, draw.getrandbits(32))
    noise = shape_spectrum(noise, random_channel(sample_rate, draw, 1.5))
    if draw.random() < 0.2:
        noise = noise * level_ramp(length, draw.uniform(3, 12), draw.getrandbits(32))
    return unit_power(noise)
