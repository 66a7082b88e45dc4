"""Noise added at a signal-to-noise ratio measured as in Aurora-2."""

import functools
import math
import random
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.data.clips import Clip
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import frame_power, rumble_basis
from torch_pitchasr.dsp.padding import masked_quantile
from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.dsp.transients import loud_transients, loudest_nuclei
from torch_pitchasr.kernels.recursion import one_pole
from torch_pitchasr.kernels.sequences import dilate

TRAINING_SNRS = (math.inf, 20.0, 15.0, 10.0, 5.0)
"""Those of Aurora-2's multi-condition set."""

_ENVELOPE_SECONDS, _HANGOVER_SECONDS, _MARGIN_DB = 0.03, 0.2, 15.9
_HUM_HZ, _VOICE_HZ = 62.0, 75.0
_TRANSIENT_HEADROOM = 16.0
_rumble = functools.cache(rumble_basis)


def active_power(speech: Tensor, sample_rate: int) -> float:
    """The mean power of ``(samples,)`` while speech is active: ITU-T P.56, method B.

    Speech is active while its envelope, held for 0.2 s, exceeds a threshold 15.9 dB under the
    resulting level. The lowest such threshold is found by going up in steps of 6 dB. An offset,
    mains hum and sounds far louder than any syllable are taken out first.
    """
    speech = speech.detach().float().cpu()
    if not speech.diff().any():
        raise ValueError("the speech is digital silence, so it has no level")
    speech = _without_rumble(speech, sample_rate) * ~_in_transients(speech, sample_rate)
    peak = float(speech.abs().max())
    pole = math.exp(-1 / (_ENVELOPE_SECONDS * sample_rate))
    envelope = one_pole(one_pole(speech.abs() / peak, pole), pole) * (1 - pole) ** 2
    energy = float((speech.double() / peak).square().sum())
    # No threshold under this one can be within the margin, even if all of the time is active.
    threshold = math.sqrt(energy / len(speech)) * 10 ** (-_MARGIN_DB / 20)
    threshold = min(threshold, float(envelope.max()))
    threshold = 2.0 ** math.floor(math.log2(threshold))
    levels, margins = list[float](), list[float]()
    while threshold <= envelope.max() and (not margins or margins[-1] > _MARGIN_DB):
        active = dilate((envelope >= threshold)[None], 0, round(_HANGOVER_SECONDS * sample_rate))
        levels.append(10 * math.log10(energy / int(active.sum())))
        margins.append(levels[-1] - 20 * math.log10(threshold))
        threshold *= 2
    return peak**2 * 10 ** (float(np.interp(_MARGIN_DB, margins[:-3:-1], levels[:-3:-1])) / 10)


def _without_rumble(speech: Tensor, sample_rate: int) -> Tensor:
    size = fft_size(len(speech))
    hertz = torch.fft.rfftfreq(size, 1 / sample_rate)
    gains = ((hertz - _HUM_HZ) / (_VOICE_HZ - _HUM_HZ)).clamp(0, 1)
    return torch.fft.irfft(torch.fft.rfft(speech - speech.mean(), size) * gains)[: len(speech)]


def _in_transients(speech: Tensor, sample_rate: int) -> Tensor:
    framing = Framing(sample_rate)
    padded = pad(speech - speech.mean(), (0, framing.frame_length))
    power = frame_power(framing.split(padded[None]), _rumble(framing))
    noise = masked_quantile(power, power > 0, 0.2)
    found = loud_transients(power, loudest_nuclei(power), noise, _TRANSIENT_HEADROOM)
    covered = dilate(found, 0, 3)[0].repeat_interleave(framing.hop_length)
    return covered[: len(speech)]


def noise_segment(noise: Tensor, length: int, seed: str | int) -> Tensor:
    """``length`` samples from a seeded offset, at unit power. A short noise is repeated."""
    spare = len(noise) - length
    draw = random.Random(seed)
    for _ in range(100):  # Recordings can hold stretches of digital silence.
        offset = draw.randrange(spare + 1 if spare >= 0 else len(noise))
        looped = noise.repeat(math.ceil((offset + length) / len(noise))) if spare < 0 else noise
        if (segment := looped[offset : offset + length]).diff().any():
            break
    return unit_power(segment)


def unit_power(noise: Tensor) -> Tensor:
    power = noise.var(correction=0)  # An offset is no noise.
    if not power > 0:
        raise ValueError("the noise is digital silence, so no SNR can be set")
    return noise / power.sqrt()


def noise_gain(speech_power: float, snr: float) -> float:
    """What brings unit-power noise to ``snr`` decibels under the speech."""
    if not snr > -200:
        raise ValueError(f"{snr} dB is not a usable SNR")
    return math.sqrt(speech_power) * 10 ** (-snr / 20)


def mix(speech: Tensor, noise: Tensor, snr: float, sample_rate: int, seed: str | int = 0) -> Tensor:
    """``speech`` plus a seeded stretch of ``noise``, ``snr`` dB under its active level.

    Both are ``(samples,)`` or ``(1, samples)``. The result has the shape of ``speech``.
    """
    if speech.numel() != speech.shape[-1] or noise.numel() != noise.shape[-1]:
        raise ValueError("mix takes one channel of speech and one of noise")
    gain = noise_gain(active_power(speech.flatten(), sample_rate), snr)
    return speech + gain * noise_segment(noise.flatten(), speech.shape[-1], seed).to(speech)


def in_conditions(
    clips: Sequence[Clip], noises: Sequence[Tensor], snrs: Sequence[float], sample_rate: int
) -> list[Clip]:
    """Each clip in one seeded noise and SNR, where infinity is clean.

    Several noises and SNRs make a multi-condition training set, and one of each a matched one.
    """
    mixed = []
    for clip in clips:
        draw = random.Random(clip.id)
        noise, snr = draw.choice(noises), draw.choice(snrs)
        if snr < math.inf and clip.waveform.any():
            clip = clip._replace(waveform=mix(clip.waveform, noise, snr, sample_rate, clip.id))
        mixed.append(clip)
    return mixed


def level_ramp(length: int, decibels: float, seed: str | int) -> Tensor:
    """A gain that rises or falls by ``decibels`` at a seeded moment, in a tenth of the time."""
    draw = random.Random(seed)
    moment, direction = draw.uniform(0.3, 0.7), draw.choice((-1, 1))
    progress = ((torch.linspace(0, 1, length) - moment) * 10).clamp(-0.5, 0.5)
    return 10 ** (direction * decibels * progress / 20)


def babble(voices: list[Tensor], talkers: int, length: int, seed: str | int = 0) -> Tensor:
    """``talkers`` streams of utterances drawn from ``voices``, equally loud, at unit power."""
    draw = random.Random(seed)
    total = torch.zeros(length)
    for _ in range(talkers):
        stream = [unit_power(draw.choice(voices))]
        start = draw.randrange(len(stream[0]))
        while sum(map(len, stream)) < start + length:
            stream.append(unit_power(draw.choice(voices)))
        total += torch.cat(stream)[start : start + length]
    return unit_power(total)
