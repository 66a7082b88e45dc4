"""The parts of the enhancer's step around its network. Their stages are the definitions."""

import math

import numpy as np
from numpy import float32, ndarray

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.cpu.levels import (
    audible_frames,
    mean_of,
    three_means,
    usual_level,
)
from torch_pitchasr.kernels.cpu.runtime import Arrays, kernel, on_arrays
from torch_pitchasr.kernels.cpu.steps import shifted


@kernel
def _trailing_mean(values: ndarray, past: ndarray, kept: ndarray) -> ndarray:
    joined, means = np.concatenate((past, values)), np.zeros_like(values)
    for t, channel in np.ndindex(values.shape):
        means[t, channel] = joined[t : t + len(past) + 1, channel].mean()
    shifted(kept.ravel(), past.ravel(), values.ravel())
    return means


@on_arrays
@kernel
def without_hum(
    hops: ndarray, firsts: ndarray, hertz: int, rate: int, state: Arrays
) -> tuple[Arrays, Arrays]:
    (batch, frames, hop), kept = hops.shape, (np.empty_like(state[0]), np.empty_like(state[1]))
    wave, out = np.exp(2j * math.pi / rate * (np.arange(hop) * hertz % rate)), np.empty_like(hops)
    for row in range(batch):
        starts = np.exp(
            2j * math.pi / rate * ((firsts[row, 0] + np.arange(frames)) * hop * hertz % rate)
        )
        own = np.empty((frames, 3), float32)
        for t in range(frames):
            local = starts[t] * (hops[row, t] * wave).sum() * 2 / hop
            own[t, 0], own[t, 1], own[t, 2] = local.real, local.imag, np.square(hops[row, t]).mean()
        heard = _trailing_mean(own, state[0][row], kept[0][row])
        for t in range(frames):
            weight = 1 / (heard[t, 2] + 1e-12)
            own[t, 0], own[t, 1], own[t, 2] = weight * heard[t, 0], weight * heard[t, 1], weight
        total = _trailing_mean(own, state[1][row], kept[1][row])
        for t in range(frames):
            varies = hops[row, t].max() > hops[row, t].min()
            steady = starts[t] * complex(total[t, 0], -total[t, 1]) / total[t, 2] * varies
            for n in range(hop):
                out[row, t, n] = hops[row, t, n] - (steady * wave[n]).real
    return (out,), kept


@on_arrays
@kernel
def levels(power: ndarray, varying: ndarray, state: Arrays) -> tuple[Arrays, Arrays]:
    """Its result is the four ratios before their logarithm, which torch takes faster."""
    (batch, frames, bins), states = power.shape, three_means(state)
    ratios = np.empty((4, batch, frames, bins), float32)
    for row in range(batch):
        roots = np.sqrt(np.sqrt(power[row] + float32(TINY_POWER)))
        audible = audible_frames(roots, states, row) * varying[row]
        usual, overall = usual_level(1, roots, audible, states, row)
        raised = roots + float32(0.1) * usual
        nearness = mean_of(2, float32(1) / raised, audible, states, row) + float32(0.1) / usual
        for t in range(frames):
            for k in range(bins):
                ratios[0, row, t, k] = min(raised[t, k] / usual[t, k], float32(12))
                ratios[1, row, t, k] = min(max(raised[t, k] * nearness[t, k], 0.3), 20)
                ratios[2, row, t, k] = usual[t, k] / overall[t, 0]
                ratios[3, row, t, k] = usual[t, k] * nearness[t, k]
    return (ratios,), states[1][0] + states[1][1]
