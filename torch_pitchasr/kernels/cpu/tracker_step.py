"""The parts of the tracker's step around its network. Their stages are the definitions."""

import math

import numpy as np
from numpy import float32, ndarray

from torch_pitchasr.kernels.cpu.levels import (
    audible_frames,
    three_means,
    usual_level,
)
from torch_pitchasr.kernels.cpu.runtime import Arrays, kernel, on_arrays, reordered


@on_arrays
@kernel
def offset_filter(samples: ndarray, pole: float, last: int, state: Arrays) -> tuple[Arrays, Arrays]:
    """The state is the input and the output before the first sample, and then those at ``last``."""
    filtered, kept = np.empty_like(samples), np.empty_like(state[0])
    for row in range(len(samples)):
        before, output = state[0][row, 0], float(state[0][row, 1])
        for n, sample in enumerate(samples[row]):
            output = sample - before + pole * output
            # A decay through digital silence would end in slow denormal numbers.
            before, filtered[row, n] = sample, output if abs(output) > 1e-25 else 0.0
        kept[row, 0], kept[row, 1] = samples[row, last], filtered[row, last]
    return (filtered, state[0][:, 1:]), (kept,)


@on_arrays
@kernel
def cues(roots: ndarray, bands: ndarray, rising: int, state: Arrays) -> tuple[Arrays, Arrays]:
    (batch, frames, bins), n_bands, states = roots.shape, bands.shape[2], three_means(state)
    shape, rise = np.empty_like(roots), np.empty((batch, frames, rising), float32)
    levels = np.ones((batch, frames, 2 * n_bands + 1), float32)
    for row in range(batch):
        audible = audible_frames(bands[row], states, row)
        usual_roots, _ = usual_level(1, roots[row], audible, states, row)
        usual_bands, overall = usual_level(2, bands[row], audible, states, row)
        for t in range(frames):
            for k in range(bins):
                shape[row, t, k] = roots[row, t, k] / math.sqrt(usual_roots[t, k])
            for k in range(rising):
                rise[row, t, k] = min(max(roots[row, t, k] / usual_roots[t, k], 0.7), 4)
            for k in range(n_bands):
                levels[row, t, k] = math.log(
                    min(max(bands[row, t, k] / usual_bands[t, k], 0.03), 8)
                )
                levels[row, t, n_bands + k] = math.log(usual_bands[t, k] / overall[t, 0])
    return (shape, rise, levels), states[1][0] + states[1][1]


@on_arrays
@reordered
def salience(
    shape: ndarray,
    rise: ndarray,
    levels: ndarray,
    combs: ndarray,
    norm: float,
    weight: float,
    _: Arrays,
) -> tuple[Arrays, Arrays]:
    (batch, frames, bins), candidates = shape.shape, combs.shape[1]
    scores = np.zeros((batch, frames, candidates), float32)
    inputs = np.empty((batch, frames, candidates + 1 + levels.shape[2]), float32)
    for row, t in np.ndindex(batch, frames):
        own, scale = scores[row, t], norm / math.sqrt(np.square(shape[row, t]).sum())
        for k in range(len(combs)):
            cue = float32(scale * shape[row, t, k] if k < bins else weight * rise[row, t, k - bins])
            for candidate in range(candidates):
                own[candidate] += cue * combs[k, candidate]
        for candidate in range(candidates):
            inputs[row, t, candidate] = max(own[candidate], 0)
        inputs[row, t, candidates] = own.max()
        for k in range(levels.shape[2]):
            inputs[row, t, candidates + 1 + k] = levels[row, t, k]
    return (scores, inputs), ()


@on_arrays
@kernel
def best_candidate(
    voicing: ndarray, logits: ndarray, in_range: tuple[int, int], _: Arrays
) -> tuple[Arrays, Arrays]:
    (first, stop), last = in_range, logits.shape[2] - 1
    steps, odds = np.empty_like(voicing), np.empty_like(voicing)
    for row, t in np.ndindex(voicing.shape):
        own = logits[row, t]
        shares = np.exp(own - own.max())
        inside = shares[first:stop].sum() / shares.sum() / (1 + math.exp(-voicing[row, t]))
        inside = min(max(float32(inside), float32(1e-6)), float32(1 - 1e-6))
        odds[row, t] = math.log(inside / (1 - inside))
        near = np.minimum(np.maximum(first + own[first:stop].argmax() + np.arange(-2, 3), 0), last)
        weights = np.exp(own[near] - own[near].max())
        steps[row, t] = (weights * near).sum() / weights.sum()
    return (steps, odds), ()
