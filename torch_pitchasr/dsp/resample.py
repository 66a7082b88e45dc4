"""Changes of sample rate."""

import functools
import math
from fractions import Fraction
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad
from torchaudio.transforms import Resample

from torch_pitchasr.dsp.padding import mean_sample, zero_padding

Count = TypeVar("Count", Tensor, int)

# The filter table grows with the product of the ratio's terms, so odd rates are rounded to a ratio
# of smaller ones. All common rates stay exact.
_MAX_DENOMINATOR = 1500
_SAME = Fraction(1)
_MOST_SAMPLES_AT_ONCE = 1 << 21
"""The filter makes several copies of what it is given."""


def _ratio(sample_rate: float, new_rate: float) -> Fraction:
    if sample_rate == new_rate:
        return _SAME
    return (Fraction(new_rate) / Fraction(sample_rate)).limit_denominator(_MAX_DENOMINATOR)


@functools.lru_cache(maxsize=32)
def _filter(ratio: Fraction, device: str, dtype: object) -> Resample:
    # torchaudio's default filter is short enough to alias into the top mel channel.
    sharp = Resample(ratio.denominator, ratio.numerator, "sinc_interp_kaiser", 24, 0.96, 9.0)
    return sharp.to(device, dtype)


def _to_common_length(waveform: Tensor) -> Tensor:
    """Zeros up to one of eight lengths an octave: a convolution keeps a plan for each it meets."""
    if torch.compiler.is_compiling():
        return waveform
    length = int(waveform.shape[-1])
    return pad(waveform, (0, -length % (1 << max(0, length.bit_length() - 4))))


def resample(
    waveform: Tensor, sample_rate: float, new_rate: float, lengths: Tensor | None = None
) -> Tensor:
    """``(..., samples)`` at the new rate. ``lengths`` keeps the padding of a batch out."""
    ratio = _ratio(sample_rate, new_rate)
    if ratio == 1:
        return waveform
    # The filter sees zeros past the ends, where an offset would click.
    offset, size = mean_sample(waveform, lengths), waveform.shape[-1]
    if torch.compiler.is_compiling() or size <= _MOST_SAMPLES_AT_ONCE:
        return _filtered(zero_padding(waveform - offset, lengths), ratio) + offset
    # Parts start where an old sample and a new one coincide.
    step, margin = (
        math.ceil(samples / ratio.denominator) * ratio.denominator
        for samples in (_MOST_SAMPLES_AT_ONCE, _filter(ratio, "cpu", torch.float32).width)
    )
    parts = []
    for start in range(0, size, step):
        first = max(0, start - margin)
        part = waveform[..., first : start + step + margin] - offset
        part = _filtered(zero_padding(part, None if lengths is None else lengths - first), ratio)
        parts.append(part[..., int((start - first) * ratio) :][..., : int(step * ratio)] + offset)
    return torch.cat(parts, -1)


def _filtered(waveform: Tensor, ratio: Fraction) -> Tensor:
    # cuDNN would by default round float32 to TF32, whose noise lies only 60 dB under the signal.
    dtype = torch.float64 if waveform.device.type == "cuda" else waveform.dtype
    resampled = _filter(ratio, str(waveform.device), dtype)(_to_common_length(waveform).to(dtype))
    return resampled[..., : math.ceil(waveform.shape[-1] * ratio)].to(waveform.dtype)


def resampled_lengths(lengths: Count, sample_rate: float, new_rate: float) -> Count:
    ratio = _ratio(sample_rate, new_rate)
    return -(-lengths * ratio.numerator // ratio.denominator)
