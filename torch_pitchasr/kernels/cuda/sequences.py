"""Operations along time, each in one launch."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels.cuda.runtime import kernel

ROW, TILE = {"STEPS": 512}, {"STEPS": 32, "CHANNELS": 32}
INFINITY = tl.constexpr(math.inf)


@kernel
def window_kernel(
    out: tl.tensor,
    values: tl.tensor,
    n_values: tl.tensor,
    n_steps: tl.tensor,
    n_earlier: tl.tensor,
    n_later: tl.tensor,
    FLAGS: tl.constexpr,
    STEPS: tl.constexpr,
) -> None:
    """Whether any of a window's flags is set, or the least of its values."""
    places = tl.program_id(0).to(tl.int64) * STEPS + tl.arange(0, STEPS)
    steps, least = (places % n_steps).to(tl.int32), tl.full((STEPS,), INFINITY, tl.float32)
    for shift in range(-n_earlier, n_later + 1):
        inside = (places < n_values) & (steps + shift >= 0) & (steps + shift < n_steps)
        value = tl.load(values + places + shift, inside, 0).to(tl.float32)
        least = tl.minimum(least, tl.where(inside, -value if FLAGS else value, INFINITY))
    tl.store(out + places, least < 0 if FLAGS else least, places < n_values)


@kernel
def mean_kernel(
    out: tl.tensor,
    values: tl.tensor,
    weights: tl.tensor,
    n_steps: tl.tensor,
    n_channels: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    item, channels = (
        tl.program_id(0).to(tl.int64),
        tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS),
    )
    totals, shares = tl.zeros((STEPS, CHANNELS), tl.float32), tl.zeros((STEPS, 1), tl.float32)
    for start in range(0, n_steps, STEPS):
        steps = start + tl.arange(0, STEPS)[:, None]
        weight = tl.load(weights + item * n_steps + steps, steps < n_steps, 0).to(tl.float32)
        cells = (item * n_steps + steps) * n_channels + channels[None, :]
        present = (steps < n_steps) & (channels[None, :] < n_channels)
        totals += weight * tl.load(values + cells, present, 0.0)
        shares += weight
    share = tl.sum(shares)
    mean = tl.sum(totals, 0) / tl.where(share > 0, share, 1.0)
    tl.store(out + item * n_channels + channels, mean, channels < n_channels)


@triton.jit
def _ordered(bits: tl.tensor) -> tl.tensor:
    """A float's bits as an integer in the order of the floats, and back again."""
    return tl.where(bits < 0, bits ^ 0x7FFFFFFF, bits)


@kernel
def quantile_kernel(
    out: tl.tensor,
    values: tl.tensor,
    keep: tl.tensor,
    quantile: tl.tensor,
    n_steps: tl.tensor,
    n_channels: tl.tensor,
    STEPS: tl.constexpr,
) -> None:
    """Finds the value a bit at a time, by counting those under it, so nothing is sorted."""
    first, channel = (
        (tl.program_id(0) // n_channels).to(tl.int64) * n_steps,
        tl.program_id(0) % n_channels,
    )
    lanes, count = tl.arange(0, STEPS), tl.zeros((), tl.int32)
    for start in range(0, n_steps, STEPS):
        count += tl.sum(
            tl.load(keep + first + start + lanes, start + lanes < n_steps, 0).to(tl.int32)
        )
    rank = (tl.maximum(count - 1, 0).to(tl.float32) * quantile).to(tl.int32)
    found, step = tl.full((), -(1 << 31), tl.int64), tl.full((), 1 << 31, tl.int64)
    for _ in range(32):
        under = tl.zeros((STEPS,), tl.int32)
        for start in range(0, n_steps, STEPS):
            kept = tl.load(keep + first + start + lanes, start + lanes < n_steps, 0) != 0
            value = tl.load(values + (first + start + lanes) * n_channels + channel, kept, 0.0)
            under += (kept & (_ordered(value.to(tl.int32, bitcast=True)) < found + step)).to(
                tl.int32
            )
        found, step = tl.where(tl.sum(under) <= rank, found + step, found), step // 2
    result = _ordered(found.to(tl.int32)).to(tl.float32, bitcast=True)
    tl.store(out + tl.program_id(0), tl.where(count > 0, result, 0.0))


@triton.jit
def _step_of(ranks: tl.tensor, rank: tl.tensor, n_steps: tl.tensor) -> tl.tensor:
    """The first step that has reached each ``rank``, or else the last, by bisection."""
    low, left = tl.zeros(rank.shape, tl.int32), n_steps
    while left > 1:
        low += tl.where(tl.load(ranks + low + left // 2 - 1) < rank, left // 2, 0)
        left -= left // 2
    return low


@kernel
def nearby_kernel(
    out: tl.tensor,
    values: tl.tensor,
    ranks: tl.tensor,
    n_steps: tl.tensor,
    n_channels: tl.tensor,
    n_wanted: tl.tensor,
    n_span: tl.tensor,
    STEPS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    tiles = tl.cdiv(n_steps, STEPS)
    first = (tl.program_id(0) // tiles).to(tl.int64) * n_steps
    steps = tl.minimum(tl.program_id(0) % tiles * STEPS + tl.arange(0, STEPS), n_steps - 1)
    channels = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)[None, :]
    own = ranks + first
    rank, total = tl.load(own + steps), tl.load(own + n_steps - 1)
    nearer = _step_of(own, rank + 1, n_steps) - steps < steps - _step_of(own, rank, n_steps)
    ahead = (n_span == 0) & ((rank == 0) | (nearer & (rank < total)))
    sums = tl.zeros((STEPS, CHANNELS), tl.float32)
    for index in range(n_wanted):
        wanted = tl.where(ahead, rank + 1 + index, rank - index)
        at = _step_of(own, wanted, n_steps)
        used = ((wanted > 0) & (wanted <= total) & ((n_span == 0) | (at > steps - n_span)))[:, None]
        cells = (first + at[:, None]) * n_channels + channels
        sums += tl.where(used, tl.load(values + cells, used & (channels < n_channels), 1.0), 0.0)
    tl.store(
        out + (first + steps[:, None]) * (n_channels + 1) + channels, sums, channels <= n_channels
    )


def _window(values: Tensor, earlier: int, later: int) -> Tensor:
    out, grid = values.new_empty(values.shape), (triton.cdiv(values.numel(), ROW["STEPS"]),)
    sizes = values.numel(), values.shape[1], earlier, later
    window_kernel[grid](out, values.contiguous(), *sizes, FLAGS=values.dtype == torch.bool, **ROW)
    return out


def dilate(flags: Tensor, before: int, after: int) -> Tensor:
    return _window(flags, after, before)


def running_minimum(values: Tensor, before: int, after: int) -> Tensor:
    return _window(values, before, after)


def mean_over_time(values: Tensor, weights: Tensor) -> Tensor:
    batch, steps, channels = values.shape
    out, grid = (
        values.new_empty(batch, 1, channels),
        (batch, triton.cdiv(channels, TILE["CHANNELS"])),
    )
    mean_kernel[grid](out, values.contiguous(), weights.contiguous(), steps, channels, **TILE)
    return out


def quantile_over_time(values: Tensor, keep: Tensor, quantile: float) -> Tensor:
    batch, steps, channels = values.shape
    out, given = values.new_empty(batch, 1, channels), (values.contiguous(), keep.contiguous())
    quantile_kernel[(batch * channels,)](out, *given, quantile, steps, channels, **ROW)
    return out


def sum_of_nearby(values: Tensor, _known: Tensor, ranks: Tensor, count: int, span: int) -> Tensor:
    batch, steps, channels = values.shape
    out, given = (
        values.new_empty(batch, steps, channels + 1),
        (values.contiguous(), ranks.contiguous()),
    )
    grid = batch * triton.cdiv(steps, TILE["STEPS"]), triton.cdiv(channels + 1, TILE["CHANNELS"])
    nearby_kernel[grid](out, *given, steps, channels, count, span, **TILE)
    return out
