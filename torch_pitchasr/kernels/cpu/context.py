"""One step of a causal ``dsp.context.ContextNetwork``, which is this kernel's definition."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import Arrays, array, kernel, reordered
from torch_pitchasr.kernels.cpu.steps import means_of_row, shifted

_EMBED, _DOWN, _SUMMARIZE, _UP, _PROJECT = range(-5, 0)
"""These follow the temporal layers among the weights."""
_GROUPS, _CONTEXT, _SUMMARY = range(-3, 0)
"""These follow the temporal layers' pasts in the state."""
_NO_BIAS = np.empty(0, np.float32)
_MOST_KEPT = 16
_kept_views: dict[tuple[int, ...], Arrays] = {}


@reordered
def _affine(inputs: ndarray, weight: ndarray, bias: ndarray) -> ndarray:
    """With as many of the weight's columns as there are inputs.

    Four outputs share each load of an input, and two frames each load of a weight.
    """
    out, last = np.empty((len(inputs), len(weight)), np.float32), len(weight) - 1
    for a in range(0, len(weight), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for t in range(0, len(inputs), 2):
            u = min(t + 1, len(inputs) - 1)
            ta, tb, tc, td = ua, ub, uc, ud = bias[a], bias[b], bias[c], bias[d]
            for k in range(inputs.shape[1]):
                x, y = inputs[t, k], inputs[u, k]
                ta, ua = ta + x * weight[a, k], ua + y * weight[a, k]
                tb, ub = tb + x * weight[b, k], ub + y * weight[b, k]
                tc, uc = tc + x * weight[c, k], uc + y * weight[c, k]
                td, ud = td + x * weight[d, k], ud + y * weight[d, k]
            out[t, a], out[t, b], out[t, c], out[t, d] = ta, tb, tc, td
            out[u, a], out[u, b], out[u, c], out[u, d] = ua, ub, uc, ud
    return out


@kernel
def _taps(
    hidden: ndarray, past: ndarray, next_past: ndarray, frames: ndarray, dilation: int
) -> ndarray:
    """Side by side, every ``dilation``-th frame of the past of each of these ``frames``, and it."""
    size, width = past.shape
    taps = np.empty((len(frames), size // dilation + 1, width), np.float32)
    for number, frame in enumerate(frames):
        for tap in range(taps.shape[1]):
            place = frame + tap * dilation
            row = past[place] if place < size else hidden[place - size]
            for channel in range(width):
                taps[number, tap, channel] = row[channel]
    shifted(next_past.ravel(), past.ravel(), hidden.ravel())
    return taps.reshape(len(frames), taps.shape[1] * width)


@kernel
def _layers(
    hidden: ndarray, numbers: ndarray, network: Arrays, states: Arrays, row: int
) -> ndarray:
    (weights, biases, dilations), (state, after) = network, states
    for n in range(numbers[0], numbers[1]):
        taps = _taps(hidden, state[n][row], after[n][row], np.arange(len(hidden)), dilations[n])
        hidden = _affine(taps, weights[n], biases[n])
        for frame in range(len(hidden)):
            own = taps[frame, hidden.shape[1] :]
            for channel in range(hidden.shape[1]):
                hidden[frame, channel] = own[channel] + max(hidden[frame, channel], np.float32(0))
    return hidden


@kernel
def _step(
    inputs: ndarray, firsts: ndarray, ends: ndarray, network: Arrays, states: Arrays, heard: Arrays
) -> ndarray:
    """``ends`` delimits the early, the coarse and the late layers."""
    (weights, biases, _), (state, after), (batch, frames, _) = network, states, inputs.shape
    out, stride = (
        np.empty((batch, frames, len(weights[_PROJECT])), np.float32),
        state[_GROUPS].shape[1] + 1,
    )
    for row in range(batch):
        hidden = np.maximum(_affine(inputs[row], weights[_EMBED], biases[_EMBED]), np.float32(0))
        hidden = _layers(hidden, ends[:2], network, states, row)
        offset, means = -firsts[row] % stride, np.empty_like(hidden)
        results, ones = (means, after[_SUMMARY][row], heard[1][row]), np.ones(frames, np.float32)
        means_of_row(results, hidden, ones, state[_SUMMARY][row], heard[0][row])
        coarse = np.arange(offset, frames, stride)
        groups = _taps(hidden, state[_GROUPS][row], after[_GROUPS][row], coarse, 1)
        context = _affine(groups, weights[_DOWN], biases[_DOWN])
        context += _affine(means[coarse], weights[_SUMMARIZE], np.zeros_like(biases[_DOWN]))
        context = _affine(
            _layers(context, ends[1:3], network, states, row), weights[_UP], biases[_UP]
        )
        for frame in range(frames):
            latest = (
                context[(frame - offset) // stride] if frame >= offset else state[_CONTEXT][row, 0]
            )
            for channel in range(len(latest)):
                hidden[frame, channel] += latest[channel]
        shifted(after[_CONTEXT][row, 0], state[_CONTEXT][row, 0], context.ravel())
        hidden = _layers(hidden, ends[2:], network, states, row)
        projected = _affine(hidden, weights[_PROJECT], biases[_PROJECT])
        shifted(out[row].ravel(), projected.ravel()[:0], projected.ravel())
    return out


def _views(weights: Sequence[Tensor | None]) -> Arrays:
    """Kept, as making them takes as long as the step. A view follows its weight's values."""
    places = tuple(0 if weight is None else weight.data_ptr() for weight in weights)
    if (views := _kept_views.get(places)) is None:
        views = tuple(_NO_BIAS if weight is None else array(weight) for weight in weights)
        if len(_kept_views) >= _MOST_KEPT:
            _kept_views.clear()
        if all(weight is None or weight.is_contiguous() for weight in weights):
            _kept_views[places] = views
    return views


def step(
    inputs: Tensor,
    firsts: Sequence[int],
    ends: Sequence[int],
    network: tuple[Sequence[Tensor], Sequence[Tensor | None], Sequence[int]],
    state: Sequence[Tensor],
) -> tuple[list[Tensor], list[Tensor]]:
    """The outputs and the next state. The last of the state is the weights of its summary."""
    *before, heard = map(array, state)
    after, next_heard = tuple(map(np.empty_like, before)), np.empty_like(heard)
    states = (tuple(before), after), (heard, next_heard)
    arrays = _views(network[0]), _views(network[1]), np.array(network[2])
    out = _step(array(inputs), np.array(firsts), np.array(ends), arrays, *states)
    return [torch.from_numpy(out)], list(map(torch.from_numpy, (*after, next_heard)))
