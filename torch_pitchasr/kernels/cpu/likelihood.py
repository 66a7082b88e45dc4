"""The missing-data likelihood and its gradient, fused.

Vector lanes run over a block of frames and a component's parameters are scalars, so absent
components and unneeded states cost nothing. Logarithms are binary until the result is stored.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.constants import MIN_EVIDENCE, MIN_SPAN
from torch_pitchasr.kernels.cpu.lanes import (
    LANES,
    Lanes,
    broadcast,
    choose,
    exponent,
    lane_sum,
    load,
    magnitude,
    mantissa,
    store,
)
from torch_pitchasr.kernels.cpu.runtime import array, inline, kernel, run, worker_count
from torch_pitchasr.kernels.cpu.special import exp2, larger, log2, scaled_tail, smaller
from torch_pitchasr.kernels.likelihood import Operands

LN2 = f32(math.log(2))
PEAK = f32(1 / math.sqrt(2 * math.pi))
# Distances are kept as y = UNIT * z, so that y * y is the bell curve's binary exponent.
UNIT = f32(math.sqrt(0.5 / math.log(2)))
NEGLIGIBLE_SHARE = 1e-7

# Rows of the table of constants, which has a column for each component and channel.
MEAN, SCALE, HEIGHT, LOG_HEIGHT = range(4)
FLOOR_Y, FLOOR_EXPONENT, FLOOR_BELL, FLOOR_TAIL, ABOVE_FLOOR, CONSTANTS = range(4, 10)
# Rows of a block of frames, repeated for each channel.
VALUE, RELIABLE, UNRELIABLE, INVERSE_SPAN, FACTOR_BELOW, ROWS = range(6)
# Rows that the backward pass keeps for each channel. The last three are over the evidence.
KEPT_Y, KEPT_BELL, KEPT_FLOOR_BELL, KEPT_MASS, KEPT = range(5)


@kernel
def _tabulate(table: ndarray, floor: float) -> None:
    """Complete a table that holds the means, and the inverse deviations as its scales."""
    groups = table.shape[1] // LANES
    for i in range(groups):
        inverse_deviation = load(table, SCALE * groups + i)
        y = (floor - load(table, MEAN * groups + i)) * (UNIT * inverse_deviation)
        tail = scaled_tail(magnitude(y), UNIT)
        beyond = tail * exp2(0 - y * y)
        store(table, SCALE * groups + i, UNIT * inverse_deviation)
        store(table, HEIGHT * groups + i, PEAK * inverse_deviation)
        store(table, LOG_HEIGHT * groups + i, log2(PEAK * inverse_deviation))
        store(table, FLOOR_Y * groups + i, y)
        store(table, FLOOR_EXPONENT * groups + i, y * y)
        store(table, FLOOR_BELL * groups + i, exp2(0 - y * y))
        store(table, FLOOR_TAIL * groups + i, tail)
        store(table, ABOVE_FLOOR * groups + i, choose(y < 0, 1 - beyond, beyond))


@kernel
def _aligned_rows(count: int) -> ndarray:
    """Rows of lanes that start on a cache line."""
    memory = np.zeros(count * LANES + 16, f32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + count * LANES].reshape(count, LANES)


@kernel
def _fill(
    block: ndarray, features: ndarray, mask: ndarray, frames: ndarray, floor: float, n_bounded: int
) -> None:
    """Transpose some frames into lanes. Spare lanes repeat the last frame."""
    for lane in range(LANES):
        frame = frames[min(lane, frames.size - 1)]
        for channel in range(features.shape[1]):
            value, weight, row = features[frame, channel], mask[frame, channel], channel * ROWS
            if channel < n_bounded:
                span = value - f32(floor)
                if span < f32(MIN_SPAN):
                    weight = f32(1)
                inverse = f32(1) / span if weight < 1 else f32(0)
                block[row + UNRELIABLE, lane] = (f32(1) - weight) * inverse
                block[row + INVERSE_SPAN, lane] = inverse
                block[row + FACTOR_BELOW, lane] = 0 if weight < 1 else np.inf
            block[row + VALUE, lane] = value
            block[row + RELIABLE, lane] = weight


@inline
def _bounded_terms(block: ndarray, row: int, table: ndarray, i: int) -> tuple[Lanes, ...]:
    """The bell curve and the mass above the floor, from one exponential.

    Under the mean both can underflow, so there they come multiplied by ``2 ** factor``.
    """
    y = (load(block, row + VALUE) - table[MEAN, i]) * table[SCALE, i]
    factored = y < load(block, row + FACTOR_BELOW)
    # The modulus only matters to a reliable value, which has no use for the result.
    decay = exp2(0 - magnitude(y * y - choose(factored, table[FLOOR_EXPONENT, i], 0)))
    tail = scaled_tail(magnitude(y), UNIT)
    bell = choose(factored, 1, decay)
    below, above = tail - table[FLOOR_TAIL, i] * decay, table[ABOVE_FLOOR, i] - tail * decay
    mass = choose(factored, below, above)
    evidence = load(block, row + RELIABLE) * table[HEIGHT, i] * bell
    evidence += load(block, row + UNRELIABLE) * mass
    floor_bell = choose(factored, decay, table[FLOOR_BELL, i])
    return y, choose(factored, y * y, 0), bell, floor_bell, mass, larger(evidence, MIN_EVIDENCE)


@inline
def _component(
    block: ndarray, table: ndarray, first: int, n_bounded: int, kept: ndarray | None
) -> Lanes:
    """The binary log likelihood of one component, whose constants start at column ``first``."""
    total, product = broadcast(0), broadcast(1)
    for start in range(0, n_bounded, 3):  # Three factors of MIN_EVIDENCE still fit a float32.
        for channel in range(start, min(start + 3, n_bounded)):
            i = np.uint64(first + channel)
            terms = _bounded_terms(block, channel * ROWS, table, i)
            y, factor, bell, floor_bell, mass, evidence = terms
            if kept is not None:
                gain = choose(evidence > MIN_EVIDENCE, 1 / evidence, 0)
                store(kept, channel * KEPT + KEPT_Y, y)
                store(kept, channel * KEPT + KEPT_BELL, gain * bell)
                store(kept, channel * KEPT + KEPT_FLOOR_BELL, gain * floor_bell)
                store(kept, channel * KEPT + KEPT_MASS, gain * mass)
            total -= factor
            product *= evidence
        total += exponent(product)
        product = mantissa(product)
    for channel in range(n_bounded, len(block) // ROWS):
        i = np.uint64(first + channel)
        y = (load(block, channel * ROWS + VALUE) - table[MEAN, i]) * table[SCALE, i]
        total += load(block, channel * ROWS + RELIABLE) * (table[LOG_HEIGHT, i] - y * y)
    return total + log2(product)


@inline
def _mixture(
    block: ndarray, table: ndarray, log_weights: ndarray, state: int, n_bounded: int
) -> Lanes:
    """One state's natural log likelihood."""
    n_mixtures, n_channels = log_weights.shape[1], len(block) // ROWS
    best, total = broadcast(-1e30), broadcast(0)
    for mixture in range(n_mixtures):
        if log_weights[state, mixture] > -np.inf:
            first = (state * n_mixtures + mixture) * n_channels
            score = _component(block, table, first, n_bounded, None)
            score += log_weights[state, mixture] / LN2
            ratio = exp2(0 - magnitude(score - best))
            total = choose(score > best, total * ratio + 1, total + ratio)
            best = larger(best, score)
    return (best + log2(total)) * LN2


@kernel
def _forward(
    worker: int,
    workers: int,
    out: ndarray,
    needed: ndarray,
    scattered: bool,
    features: ndarray,
    mask: ndarray,
    all_frames: ndarray,
    table: ndarray,
    log_weights: ndarray,
    floor: float,
    n_bounded: int,
) -> None:
    n_states = len(log_weights)
    block, scores = _aligned_rows(features.shape[1] * ROWS), _aligned_rows(n_states)
    if scattered:  # Any block of neighbouring frames would need most states, so each picks its own.
        for state in np.arange(worker, n_states, workers):
            own = all_frames[needed[:, state][all_frames]]
            for start in range(0, own.size, LANES):
                _fill(block, features, mask, own[start : start + LANES], floor, n_bounded)
                store(scores, 0, _mixture(block, table, log_weights, state, n_bounded))
                for lane, frame in enumerate(own[start : start + LANES]):
                    out[frame, state] = scores[0, lane]
        return
    wanted = np.full(n_states, needed.size == 0)
    for start in range(worker * LANES, all_frames.size, workers * LANES):
        frames = all_frames[start : start + LANES]
        _fill(block, features, mask, frames, floor, n_bounded)
        if needed.size:
            wanted[:] = False
            for frame in frames:
                for other in range(n_states):
                    wanted[other] |= needed[frame, other]
        states = np.flatnonzero(wanted)
        for state in states:
            store(scores, state, _mixture(block, table, log_weights, state, n_bounded))
        for lane, frame in enumerate(frames):
            for state in states:
                if needed.size == 0 or needed[frame, state]:
                    out[frame, state] = scores[state, lane]


@inline
def _bounded_slopes(
    share: Lanes, block: ndarray, kept: ndarray, channel: int, table: ndarray, i: int
) -> tuple[Lanes, ...]:
    """``share`` times a channel's log evidence, derived by value, weight, mean, log deviation."""
    row, at = channel * ROWS, channel * KEPT
    z, floor_z = load(kept, at + KEPT_Y) * (1 / UNIT), table[FLOOR_Y, i] * (1 / UNIT)
    unreliable, inverse_span = load(block, row + UNRELIABLE), load(block, row + INVERSE_SPAN)
    bell, scale = share * load(kept, at + KEPT_BELL), table[SCALE, i] * (1 / UNIT)
    density, mean_density = (
        table[HEIGHT, i] * bell,
        share * load(kept, at + KEPT_MASS) * inverse_span,
    )
    reliable = load(block, row + RELIABLE) * density
    by_z = PEAK * unreliable * bell - reliable * z
    by_floor_z = PEAK * unreliable * share * load(kept, at + KEPT_FLOOR_BELL)
    return (
        scale * by_z - unreliable * mean_density,
        choose(inverse_span > 0, density - mean_density, 0),
        scale * (by_floor_z - by_z),
        floor_z * by_floor_z - (reliable + z * by_z),
    )


@inline
def _unbounded_slopes(
    share: Lanes, block: ndarray, row: int, table: ndarray, i: int
) -> tuple[Lanes, ...]:
    y = (load(block, row + VALUE) - table[MEAN, i]) * table[SCALE, i]
    weight = share * load(block, row + RELIABLE)
    by_mean = weight * y * (2 * LN2 * table[SCALE, i])
    by_weight = LN2 * share * (table[LOG_HEIGHT, i] - y * y)
    return 0 - by_mean, by_weight, by_mean, weight * (2 * LN2 * y * y - 1)


@kernel
def _backward(
    worker: int,
    workers: int,
    input_grads: ndarray,
    model_grads: ndarray,
    weight_grads: ndarray,
    grad: ndarray,
    out: ndarray,
    features: ndarray,
    mask: ndarray,
    all_frames: ndarray,
    table: ndarray,
    log_weights: ndarray,
    floor: float,
    n_bounded: int,
) -> None:
    (n_states, n_mixtures), n_channels = log_weights.shape, features.shape[1]
    block, frame_grads = _aligned_rows(n_channels * ROWS), _aligned_rows(2 * n_channels)
    column, kept = _aligned_rows(2), _aligned_rows(n_bounded * KEPT)
    for start in range(worker * LANES, all_frames.size, workers * LANES):
        frames = all_frames[start : start + LANES]
        _fill(block, features, mask, frames, floor, n_bounded)
        frame_grads[:] = 0
        column[:] = 0
        # Posteriors are sparse, so most states have no gradient in most blocks.
        wanted = np.zeros(n_states, np.bool_)
        for frame in frames:
            for other in range(n_states):
                wanted[other] |= grad[frame, other] != 0
        for state in np.flatnonzero(wanted):
            for lane, frame in enumerate(frames):
                column[0, lane], column[1, lane] = grad[frame, state], out[frame, state]
            for mixture in range(n_mixtures):
                if log_weights[state, mixture] == -np.inf:
                    continue
                first = (state * n_mixtures + mixture) * n_channels
                score = _component(block, table, first, n_bounded, kept)
                part = exp2(
                    smaller(score + (log_weights[state, mixture] - load(column, 1)) / LN2, 0)
                )
                share = load(column, 0) * choose(part > NEGLIGIBLE_SHARE, part, 0)
                if lane_sum(magnitude(share)) == 0:
                    continue
                weight_grads[worker, state, mixture] += lane_sum(share)
                for channel in range(n_channels):
                    i, row = np.uint64(first + channel), 2 * channel
                    if channel < n_bounded:
                        slopes = _bounded_slopes(share, block, kept, channel, table, i)
                    else:
                        slopes = _unbounded_slopes(share, block, channel * ROWS, table, i)
                    store(frame_grads, row, load(frame_grads, row) + slopes[0])
                    store(frame_grads, row + 1, load(frame_grads, row + 1) + slopes[1])
                    model_grads[worker, 0, i] += lane_sum(slopes[2])
                    model_grads[worker, 1, i] += lane_sum(slopes[3])
        for lane, frame in enumerate(frames):
            for channel in range(n_channels):
                input_grads[0, frame, channel] = frame_grads[2 * channel, lane]
                input_grads[1, frame, channel] = frame_grads[2 * channel + 1, lane]


def _operands(given: list[Tensor], floor: float, n_bounded: int) -> tuple[int, tuple[Any, ...]]:
    """The number of workers, and the arguments that both passes end with."""
    features, mask, lengths, means, variances, log_weights = Operands(*given)
    valid = np.flatnonzero(np.arange(features.shape[1]) < array(lengths)[:, None])
    table = np.ones((CONSTANTS, math.ceil(means.numel() / LANES) * LANES), f32)
    table[MEAN, : means.numel()] = array(means).ravel()
    table[SCALE, : means.numel()] = 1 / np.sqrt(array(variances).ravel())
    _tabulate(table, floor)
    frames = array(features.flatten(0, 1)), array(mask.flatten(0, 1))
    workers = worker_count(math.ceil(valid.size / LANES))
    return workers, (*frames, valid, table, array(log_weights), floor, n_bounded)


def forward(given: list[Tensor], needed: Tensor | None, *bounds: Any) -> Tensor:
    features, _, _, means, *_ = given
    workers, operands = _operands(given, *bounds)
    out = features.new_zeros(*features.shape[:2], len(means))
    flags = np.empty((0, 0), bool) if needed is None else array(needed.flatten(0, 1))
    scattered = bool(np.count_nonzero(flags[1:] != flags[:-1]) > flags.size / LANES)
    run(_forward, workers, array(out.flatten(0, 1)), flags, scattered, *operands)
    return out


def backward(given: list[Tensor], grad: Tensor, out: Tensor, *bounds: Any) -> list[Tensor]:
    """Gradients for the features, mask, means, variances and log weights."""
    features, _, _, means, variances, log_weights = given
    workers, operands = _operands(given, *bounds)
    input_grads = features.new_zeros(2, *features.shape)
    model_grads = torch.zeros(workers, 2, means.numel(), dtype=torch.float64)
    weight_grads = torch.zeros(workers, *log_weights.shape, dtype=torch.float64)
    results = array(input_grads.flatten(1, 2)), array(model_grads), array(weight_grads)
    run(
        _backward, workers, *results, array(grad.flatten(0, 1)), array(out.flatten(0, 1)), *operands
    )
    by_mean, by_log_deviation = model_grads.sum(0).view(2, *means.shape)
    return [
        input_grads[0].clone(),
        input_grads[1].clone(),
        by_mean.float(),
        by_log_deviation.float() / (2 * variances),
        weight_grads.sum(0).float(),
    ]
