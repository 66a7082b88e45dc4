"""The running levels that the tracker's and the enhancer's steps both compare a frame with."""

import numpy as np
from numpy import float32, ndarray

from torch_pitchasr.kernels.cpu.runtime import Arrays, kernel, reordered
from torch_pitchasr.kernels.cpu.steps import means_of_row

States = tuple[tuple[Arrays, Arrays], tuple[Arrays, Arrays]]


@kernel
def mean_of(number: int, values: ndarray, weights: ndarray, states: States, row: int) -> ndarray:
    """The state has the pasts of three means, and then those of their weights."""
    (pasts, past_weights), (kept, kept_weights) = states
    means = np.empty_like(values)
    results = means, kept[number][row], kept_weights[number][row]
    means_of_row(results, values, weights, pasts[number][row], past_weights[number][row])
    return means


@reordered
def _over_channels(values: ndarray) -> ndarray:
    means = np.zeros((len(values), 1), float32)
    for frame in range(len(values)):
        total = float32(0)
        for channel in range(values.shape[1]):
            total += values[frame, channel]
        means[frame, 0] = total / values.shape[1]
    return means


@kernel
def audible_frames(roots: ndarray, states: States, row: int) -> ndarray:
    loudness, flags = _over_channels(roots), np.ones(len(roots), float32)
    usual = mean_of(0, loudness, flags, states, row)
    for frame in range(len(roots)):
        flags[frame] = loudness[frame, 0] > float32(0.01) * usual[frame, 0]
    return flags


@kernel
def usual_level(number: int, roots: ndarray, audible: ndarray, states: States, row: int) -> Arrays:
    usual = mean_of(number, roots, audible, states, row)
    overall = _over_channels(usual)
    for frame in range(len(usual)):
        overall[frame, 0] += float32(1e-4)
        for channel in range(usual.shape[1]):
            usual[frame, channel] += float32(0.03) * overall[frame, 0]
    return usual, overall


@kernel
def three_means(state: Arrays) -> States:
    """Their state, and room for the next."""
    a, b, c, x, y, z = state
    kept = np.empty_like(a), np.empty_like(b), np.empty_like(c)
    return ((a, b, c), (x, y, z)), (kept, (np.empty_like(x), np.empty_like(y), np.empty_like(z)))
