"""The enhancer's work on every bin, each part in one pass."""

import numpy as np
from numpy import float32, ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.cpu.bands import supports
from torch_pitchasr.kernels.cpu.runtime import Arrays, array, kernel, reordered


@kernel
def _a_period_apart(
    out: ndarray, samples: ndarray, starts: ndarray, periods: ndarray, window: ndarray
) -> None:
    for row, t in np.ndindex(periods.shape):
        first, last = starts[t] - periods[row, t], starts[t] + periods[row, t]
        if not 0 <= first <= last <= samples.shape[1] - len(window):
            raise IndexError("a period reaches past the samples")
        earlier, later, own = samples[row, first:], samples[row, last:], out[row, t]
        for n in range(len(window)):
            own[n] = float32(0.5) * (earlier[n] + later[n]) * window[n]


def a_period_apart(samples: Tensor, starts: Tensor, periods: Tensor, window: Tensor) -> Tensor:
    out = samples.new_empty(*periods.shape, len(window))
    _a_period_apart(*map(array, (out, samples, starts, periods, window)))
    return out


@kernel
def _coherence(
    out: ndarray, own: ndarray, other: ndarray, power: ndarray, voicing: ndarray
) -> None:
    for row, t in np.ndindex(out.shape[:2]):
        a, b, scale = own[row, t], other[row, t], float32(2) * voicing[row, t, 0]
        for k in range(out.shape[2]):
            both = power[row, t, k] + b[0, k] * b[0, k] + b[1, k] * b[1, k] + float32(TINY_POWER)
            out[row, t, k] = (a[0, k] * b[0, k] + a[1, k] * b[1, k]) / both * scale


def coherence_of(spectrum: Tensor, periodic: Tensor, power: Tensor, voicing: Tensor) -> Tensor:
    out = power.new_empty(power.shape)
    _coherence(*map(array, (out, spectrum, periodic, power, voicing)))
    return out


@kernel
def _combed(out: ndarray, own: ndarray, other: ndarray, comb: ndarray, gain: ndarray) -> None:
    for row, t in np.ndindex(out.shape[:2]):
        a, b, pairs = own[row, t], other[row, t], out[row, t].ravel()
        for k in range(out.shape[2]):
            share, scale = comb[row, t, k], gain[row, t, k]
            pairs[uint64(2 * k)] = (a[0, k] + share * (b[0, k] - a[0, k])) * scale
            pairs[uint64(2 * k + 1)] = (a[1, k] + share * (b[1, k] - a[1, k])) * scale


def combed(spectrum: Tensor, periodic: Tensor, comb: Tensor, gain: Tensor) -> Tensor:
    out = gain.new_empty(*gain.shape, 2)
    _combed(*map(array, (out, spectrum, periodic, comb, gain)))
    return out


@reordered
def _trusted(out: Arrays, gates: ndarray, spread: ndarray, given: Arrays) -> None:
    (batch, frames), (bands, bins), spans = gates.shape[:2], spread.shape, supports(spread)
    cues = np.empty((3, bins), float32)
    for row, t in np.ndindex(batch, frames):
        comb, logits, near = out[0][row, t], out[1][row, t], given[0][row, t : t + 5]
        fine_snr, harmonics, coherence = given[1][row, t], given[2][row, t], given[3][row, t]
        for k in range(bins):
            cues[0, k], cues[1, k] = near[1, k] + near[3, k], near[0, k] + near[4, k]
            cues[2, k], comb[k], logits[k] = 0, 0, 0
        for k in range(bins - 1):
            cues[2, k] += near[2, k + 1]
        for k in range(bins - 1):
            cues[2, k + 1] += near[2, k]
        for band in range(bands):
            a, b, c, d, e, f, g, h, i = gates[row, t, :, band]
            for k in range(uint64(spans[band, 0]), uint64(spans[band, 1])):
                total = b + float32(2) * (c * near[2, k] + d * fine_snr[k])
                total += e * cues[0, k] + f * cues[1, k] + g * cues[2, k]
                comb[k] += spread[band, k] * a
                logits[k] += spread[band, k] * (total + h * harmonics[k] + i * coherence[k])


def trusted_cues(gates: Tensor, spread: Tensor, *cues: Tensor) -> tuple[Tensor, Tensor]:
    comb, logits = (gates.new_empty(*gates.shape[:2], spread.shape[1]) for _ in range(2))
    operands = (array(comb), array(logits)), array(gates), array(spread), tuple(map(array, cues))
    _trusted(*operands)
    return comb, logits
