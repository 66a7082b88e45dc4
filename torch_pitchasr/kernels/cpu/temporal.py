"""The networks' layers on one thread with AVX-512, which torch's products leave unused on AMD.

Frames lie across the lanes, so any width fills them and the weights need no rearranging.
"""

import numpy as np
from numpy import float32, ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels import temporal
from torch_pitchasr.kernels.cpu.frames_in_lanes import (
    aligned_zeros,
    beats_torch,
    transpose,
    whole_squares,
)
from torch_pitchasr.kernels.cpu.lanes import LANES, broadcast, load, store
from torch_pitchasr.kernels.cpu.runtime import Arrays, array, inline, kernel

_OUTPUTS = 6
"""At a time. Their sums take 24 of the 32 registers."""


@kernel
def _product(out: ndarray, frames: ndarray, weight: ndarray, width: int, scratch: Arrays) -> None:
    """``LANES`` frames times ``width`` columns of the weight, from its first."""
    (columns, sums), last = scratch, len(weight) - 1
    transpose(columns, frames)
    for first in range(0, len(weight), _OUTPUTS):
        u, v, w = weight[first], weight[min(first + 1, last)], weight[min(first + 2, last)]
        x, y = weight[min(first + 3, last)], weight[min(first + 4, last)]
        z = weight[min(first + 5, last)]
        a = b = c = d = e = f = broadcast(0)
        for k in range(uint64(width)):
            own = load(columns, k)
            a, b, c = a + u[k] * own, b + v[k] * own, c + w[k] * own
            d, e, f = d + x[k] * own, e + y[k] * own, f + z[k] * own
        store(sums, first, a)
        store(sums, first + 1, b)
        store(sums, first + 2, c)
        store(sums, first + 3, d)
        store(sums, first + 4, e)
        store(sums, first + 5, f)
    transpose(out, sums)


@kernel
def _affine(out: ndarray, inputs: ndarray, weight: ndarray, bias: ndarray) -> None:
    n_out, n_in = weight.shape
    wide_out, wide_in = whole_squares(n_out), whole_squares(n_in)
    frames, found = aligned_zeros(LANES, wide_in), aligned_zeros(LANES, wide_out)
    scratch = aligned_zeros(wide_in, LANES), aligned_zeros(wide_out + _OUTPUTS, LANES)
    for first in range(0, len(inputs), LANES):
        count = min(LANES, len(inputs) - first)
        for lane in range(count):
            given, own = inputs[first + lane], frames[lane]
            for k in range(n_in):
                own[k] = given[k]
        _product(found, frames, weight, n_in, scratch)
        for lane in range(count):
            result, own = out[first + lane], found[lane]
            for k in range(n_out):
                result[k] = own[k] + bias[k]


@kernel
def _mixed_taps(taps: ndarray) -> ndarray:
    """Half the sum of all three, and that with the middle one's sign turned."""
    mixed = np.empty((2, len(taps), taps.shape[2]), float32)
    for row in range(len(taps)):
        for k in range(taps.shape[2]):
            outer = taps[row, 0, k] + taps[row, 2, k]
            mixed[0, row, k] = float32(0.5) * (outer + taps[row, 1, k])
            mixed[1, row, k] = float32(0.5) * (outer - taps[row, 1, k])
    return mixed


@kernel
def _temporal_layer(out: ndarray, hidden: ndarray, taps: ndarray, bias: ndarray, step: int) -> None:
    """Winograd's F(2, 3): two frames a dilation apart take four products, and not six."""
    (batch, size, width), wide = hidden.shape, whole_squares(hidden.shape[2])
    firsts = np.flatnonzero(np.arange(size) // step % 2 == 0)
    mixed, nothing = _mixed_taps(taps), np.zeros(width, float32)
    weights = taps.reshape(width, -1), mixed[0], mixed[1], np.ascontiguousarray(taps[:, 2])
    frames, found = aligned_zeros(4 * LANES, wide), aligned_zeros(4 * LANES, wide)
    scratch = aligned_zeros(wide, LANES), aligned_zeros(wide + _OUTPUTS, LANES)
    for start in range(0, batch * len(firsts), LANES):
        count = min(LANES, batch * len(firsts) - start)
        for lane in range(count):
            item, t = hidden[(start + lane) // len(firsts)], firsts[(start + lane) % len(firsts)]
            before, own = item[t - step] if t >= step else nothing, item[t]
            other = item[t + step] if t + step < size else nothing
            after = item[t + 2 * step] if t + 2 * step < size else nothing
            _add(frames[lane], before, -1, other)
            _add(frames[LANES + lane], own, 1, other)
            _add(frames[2 * LANES + lane], other, -1, own)
            _add(frames[3 * LANES + lane], after, -1, own)
        for n in range(4):
            part = slice(n * LANES, (n + 1) * LANES)
            _product(found[part], frames[part], weights[n], width, scratch)
        for lane in range(count):
            row, t = (start + lane) // len(firsts), firsts[(start + lane) % len(firsts)]
            even, odd = found[LANES + lane], found[2 * LANES + lane]
            _finish(out[row, t], hidden[row, t], bias, found[lane], even, 1, odd)
            if t + step < size:
                edge = found[3 * LANES + lane]
                _finish(out[row, t + step], hidden[row, t + step], bias, edge, even, -1, odd)


@inline
def _add(out: ndarray, first: ndarray, sign: int, second: ndarray) -> None:
    for k in range(len(first)):
        out[k] = first[k] + float32(sign) * second[k]


@inline
def _finish(
    out: ndarray, own: ndarray, bias: ndarray, edge: ndarray, even: ndarray, sign: int, odd: ndarray
) -> None:
    for k in range(len(out)):
        total = bias[k] + edge[k] + even[k] + float32(sign) * odd[k]
        out[k] = own[k] + (float32(0) if total < 0 else total)


def affine(inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if not beats_torch(inputs.shape[:-1].numel()) or inputs.shape[-1] != weight.shape[1]:
        return temporal.affine.__wrapped__(inputs, weight, bias)  # type: ignore[attr-defined]
    out = inputs.new_empty(*inputs.shape[:-1], len(weight))
    rows = (array(tensor).reshape(-1, tensor.shape[-1]) for tensor in (out, inputs))
    _affine(*rows, array(weight), array(weight.new_zeros(len(weight)) if bias is None else bias))
    return out


def temporal_layer(hidden: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
    if not beats_torch(hidden.shape[:-1].numel()):
        return temporal.temporal_layer.__wrapped__(hidden, weight, bias, dilation)  # type: ignore[attr-defined]
    out, width = hidden.new_empty(hidden.shape), hidden.shape[2]
    taps = array(weight).reshape(width, 3, width)
    _temporal_layer(array(out), array(hidden), taps, array(bias), dilation)
    return out
