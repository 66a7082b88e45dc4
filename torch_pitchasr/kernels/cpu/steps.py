"""Means over the recent past, with one pass over it."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, inline, kernel


@inline
def _add(total: ndarray, rows: ndarray, weights: ndarray, place: int) -> np.float32:
    weight = weights[place]
    for channel in range(len(total)):
        total[channel] += weight * rows[place, channel]
    return weight


@kernel
def means_of_row(
    results: tuple[ndarray, ndarray, ndarray],
    values: ndarray,
    weights: ndarray,
    past: ndarray,
    past_weights: ndarray,
) -> None:
    """A window is the end of one block and the start of the next, so no sum is ever subtracted."""
    (means, next_past, next_weights), size = results, len(past)
    frames, channels = values.shape
    total, counts = np.zeros(channels, np.float32), np.zeros(frames, np.float32)
    for start in range(0, frames, size + 1):
        total[:], count = 0, np.float32(0)
        for place in range(start + size - 1, start - 1, -1):
            if place < size:
                count += _add(total, past, past_weights, place)
            else:
                count += _add(total, values, weights, place - size)
            if place < frames:
                counts[place] = count
                for channel in range(channels):
                    means[place, channel] = total[channel]
        if start + size < frames:
            means[start + size] = 0
        total[:], count = 0, np.float32(0)
        for frame in range(start, min(start + size + 1, frames)):
            count += weights[frame]
            whole = count + counts[frame] if count + counts[frame] > 0 else np.float32(1)
            for channel in range(channels):
                total[channel] += weights[frame] * values[frame, channel]
                means[frame, channel] = (means[frame, channel] + total[channel]) / whole
    shifted(next_past.ravel(), past.ravel(), values.ravel())
    shifted(next_weights, past_weights, weights)


@kernel
def shifted(out: ndarray, past: ndarray, new: ndarray) -> None:
    """The end of ``past`` followed by ``new``."""
    kept = past[len(new) :]
    for place in range(len(kept)):
        out[place] = kept[place]
    rest, added = out[len(kept) :], new[len(new) - len(out) + len(kept) :]
    for place in range(len(rest)):
        rest[place] = added[place]


@kernel
def _recent_means(
    values: ndarray, weights: ndarray, past: ndarray, past_weights: ndarray
) -> tuple[ndarray, ndarray, ndarray]:
    means, kept, kept_weights = (
        np.empty_like(values),
        np.empty_like(past),
        np.empty_like(past_weights),
    )
    for row in range(len(values)):
        results = means[row], kept[row], kept_weights[row]
        means_of_row(results, values[row], weights[row], past[row], past_weights[row])
    return means, kept, kept_weights


def recent_means(*operands: Tensor) -> tuple[Tensor, ...]:
    values, weights, past, past_weights = map(array, operands)
    shapes = values.shape[:2], past.shape[:2], values.shape[::2]
    if shapes != (weights.shape, past_weights.shape, past.shape[::2]):
        raise ValueError("the state is of another module, or of another batch size")
    return tuple(map(torch.from_numpy, _recent_means(values, weights, past, past_weights)))
