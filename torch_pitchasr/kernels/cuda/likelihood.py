"""The missing-data likelihood and its gradient. A program owns a tile of frames and states."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels import constants
from torch_pitchasr.kernels.cuda.runtime import kernel
from torch_pitchasr.kernels.likelihood import Operands

# Unless it is told that it may take all registers, the assembler spills a few to fit more programs.
TILE = {"FRAMES": 16, "STATES": 32, "maxnreg": 255}

MIN_SPAN = tl.constexpr(constants.MIN_SPAN)
MIN_EVIDENCE = tl.constexpr(constants.MIN_EVIDENCE)
MILLS = tl.constexpr(constants.MILLS)
MILLS_SCALE = tl.constexpr(constants.MILLS_SCALE)
PEAK = tl.constexpr(1 / math.sqrt(2 * math.pi))
LOG_ZERO = tl.constexpr(-math.inf)
LOG_PEAK = tl.constexpr(-0.5 * math.log(2 * math.pi))

# Planes of the table, each (mixtures, channels, states) so that a tile's loads are contiguous.
MEAN, SCALE, LOG_SCALE, FLOOR_TAIL = (tl.constexpr(plane) for plane in range(4))


@triton.jit
def _scaled_tail(u: tl.tensor) -> tl.tensor:
    t = 1 / (1 + MILLS_SCALE * u)
    total = tl.zeros_like(t)
    for power in tl.static_range(7, -1, -1):
        total = (total + MILLS[power]) * t
    return total


@triton.jit
def _constants(
    table: tl.tensor, plane: tl.constexpr, plane_size: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    return tl.load(table + plane * plane_size + columns)[None, :]


@triton.jit
def _bounded_terms(
    x: tl.tensor,
    w: tl.tensor,
    table: tl.tensor,
    plane_size: tl.tensor,
    columns: tl.tensor,
    floor: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """As in the CPU kernel: under the mean, bell and mass come multiplied by ``exp(factor)``."""
    mean, scale = (
        _constants(table, MEAN, plane_size, columns),
        _constants(table, SCALE, plane_size, columns),
    )
    floor_tail = _constants(table, FLOOR_TAIL, plane_size, columns)
    w = tl.where(x - floor < MIN_SPAN, 1.0, w)
    inverse_span = tl.where(w < 1, 1 / tl.maximum(x - floor, MIN_SPAN), 0.0)
    z, floor_z = (x - mean) * scale, (floor - mean) * scale
    factored = (z < 0) | (w >= 1)
    decay = tl.exp(-0.5 * tl.abs(z * z - tl.where(factored, floor_z * floor_z, 0.0)))
    beyond_floor = floor_tail * tl.exp(-0.5 * floor_z * floor_z)
    above_floor = tl.where(floor_z < 0, 1 - beyond_floor, beyond_floor)
    tail = _scaled_tail(tl.abs(z))
    bell = tl.where(factored, 1.0, decay)
    mean_density = (
        tl.where(factored, tail - floor_tail * decay, above_floor - tail * decay) * inverse_span
    )
    evidence = tl.maximum(w * PEAK * scale * bell + (1 - w) * mean_density, MIN_EVIDENCE)
    return (
        w,
        inverse_span,
        z,
        floor_z,
        tl.where(factored, 0.5 * z * z, 0.0),
        bell,
        mean_density,
        evidence,
    )


@triton.jit
def _components(model: tl.tuple, wanted: tl.tensor) -> tl.tensor:
    """How many to visit: none past the last that any of the ``wanted`` states has."""
    log_weights, states, n_mixtures = model[1], model[2], model[4]
    counts = tl.zeros(states.shape, tl.int32)
    for mixture in range(n_mixtures):
        weights = tl.load(log_weights + states * n_mixtures + mixture, wanted, LOG_ZERO)
        counts = tl.where(weights > LOG_ZERO, mixture + 1, counts)
    return tl.max(counts)


@triton.jit
def _component(data: tl.tuple, model: tl.tuple, mixture: tl.tensor) -> tl.tensor:
    """The tile's log likelihoods under one component of each state, with its weight."""
    features, mask, rows, valid, floor, n_bounded = data
    table, log_weights, states, n_states, n_mixtures, n_channels = model
    first_columns, plane_size = (
        mixture * n_channels * n_states + states,
        n_mixtures * n_channels * n_states,
    )
    total = tl.zeros((rows.shape[0], states.shape[0]), tl.float32)
    total += tl.load(log_weights + states * n_mixtures + mixture)[None, :]
    for channel in range(n_channels):
        x = tl.load(features + rows + channel, valid, 0.0)[:, None]
        w = tl.load(mask + rows + channel, valid, 0.0)[:, None]
        columns = first_columns + channel * n_states
        if channel < n_bounded:
            terms = _bounded_terms(x, w, table, plane_size, columns, floor)
            total += tl.log(terms[7]) - terms[4]
        else:
            z = (x - _constants(table, MEAN, plane_size, columns)) * _constants(
                table, SCALE, plane_size, columns
            )
            total += w * (
                _constants(table, LOG_SCALE, plane_size, columns) + LOG_PEAK - 0.5 * z * z
            )
    return total


@triton.jit
def _tile(
    lengths: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    FRAMES: tl.constexpr,
    STATES: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """This program's frames in the flattened batch, its states, and which of each exist."""
    tiles = tl.cdiv(n_frames, FRAMES)
    item = tl.program_id(0) // tiles
    frames = tl.program_id(0) % tiles * FRAMES + tl.arange(0, FRAMES)
    states = tl.program_id(1) * STATES + tl.arange(0, STATES)
    valid = frames < tl.minimum(tl.load(lengths + item), n_frames)
    return (
        item.to(tl.int64) * n_frames + frames,
        valid,
        tl.minimum(states, n_states - 1),
        states < n_states,
    )


@kernel
def forward_kernel(
    out: tl.tensor,
    needed: tl.tensor,
    order: tl.tensor,
    features: tl.tensor,
    mask: tl.tensor,
    lengths: tl.tensor,
    table: tl.tensor,
    log_weights: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_mixtures: tl.tensor,
    n_channels: tl.tensor,
    floor: tl.tensor,
    n_bounded: tl.tensor,
    PRUNED: tl.constexpr,
    FRAMES: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    frames, valid, states, exists = _tile(lengths, n_frames, n_states, FRAMES, STATES)
    if PRUNED:
        states = tl.load(order + tl.program_id(0).to(tl.int64) * n_states + states).to(tl.int32)
    cells, wanted = frames[:, None] * n_states + states[None, :], valid[:, None] & exists[None, :]
    if PRUNED:
        wanted = wanted & (tl.load(needed + cells, wanted, 0) != 0)
    if tl.max(wanted.to(tl.int32)) > 0:
        best = tl.full((FRAMES, STATES), -1e30, tl.float32)
        total = tl.zeros((FRAMES, STATES), tl.float32)
        data = features, mask, frames * n_channels, valid, floor, n_bounded
        model = table, log_weights, states, n_states, n_mixtures, n_channels
        for mixture in range(_components(model, tl.max(wanted.to(tl.int32), 0) > 0)):
            score = _component(data, model, mixture)
            higher = tl.maximum(best, score)
            total = total * tl.exp(best - higher) + tl.exp(score - higher)
            best = higher
        tl.store(out + cells, best + tl.log(total), wanted)


@kernel
def backward_kernel(
    by_features: tl.tensor,
    by_mask: tl.tensor,
    by_model: tl.tensor,
    by_log_weights: tl.tensor,
    grad: tl.tensor,
    out: tl.tensor,
    features: tl.tensor,
    mask: tl.tensor,
    lengths: tl.tensor,
    table: tl.tensor,
    log_weights: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_mixtures: tl.tensor,
    n_channels: tl.tensor,
    floor: tl.tensor,
    n_bounded: tl.tensor,
    FRAMES: tl.constexpr,
    STATES: tl.constexpr,
) -> None:
    frames, valid, states, exists = _tile(lengths, n_frames, n_states, FRAMES, STATES)
    cells, inside = frames[:, None] * n_states + states[None, :], valid[:, None] & exists[None, :]
    upstream, rows = tl.load(grad + cells, inside, 0.0), frames * n_channels
    plane_size = n_mixtures * n_channels * n_states
    if tl.max(tl.abs(upstream)) > 0:
        total = tl.load(out + cells, inside, 0.0)
        data = features, mask, rows, valid, floor, n_bounded
        model = table, log_weights, states, n_states, n_mixtures, n_channels
        for mixture in range(_components(model, tl.max(tl.abs(upstream), 0) > 0)):
            first_columns, score = (
                mixture * n_channels * n_states + states,
                _component(data, model, mixture),
            )
            share = upstream * tl.exp(tl.minimum(score - total, 0.0))
            tl.atomic_add(
                by_log_weights + states * n_mixtures + mixture, tl.sum(share, 0), exists, "relaxed"
            )
            for channel in range(n_channels):
                x = tl.load(features + rows + channel, valid, 0.0)[:, None]
                w = tl.load(mask + rows + channel, valid, 0.0)[:, None]
                columns = first_columns + channel * n_states
                scale = _constants(table, SCALE, plane_size, columns)
                if channel < n_bounded:
                    weight, inverse_span, z, floor_z, factor, bell, mean_density, evidence = (
                        _bounded_terms(x, w, table, plane_size, columns, floor)
                    )
                    gain = tl.where(evidence > MIN_EVIDENCE, share / evidence, 0.0)
                    density, unreliable = PEAK * scale * bell, (1 - weight) * inverse_span
                    by_z = PEAK * unreliable * bell - weight * density * z
                    by_floor_z = (
                        -PEAK
                        * unreliable
                        * tl.exp(tl.minimum(factor - 0.5 * floor_z * floor_z, 0.0))
                    )
                    by_x = gain * (scale * by_z - unreliable * mean_density)
                    by_w = tl.where(inverse_span > 0, gain * (density - mean_density), 0.0)
                    by_mean = -gain * scale * (by_z + by_floor_z)
                    by_deviation = -gain * (weight * density + z * by_z + floor_z * by_floor_z)
                else:
                    z = (x - _constants(table, MEAN, plane_size, columns)) * scale
                    by_mean = share * w * z * scale
                    by_x = -by_mean
                    by_w = share * (
                        _constants(table, LOG_SCALE, plane_size, columns) + LOG_PEAK - 0.5 * z * z
                    )
                    by_deviation = share * w * (z * z - 1)
                tl.atomic_add(by_features + rows + channel, tl.sum(by_x, 1), valid, "relaxed")
                tl.atomic_add(by_mask + rows + channel, tl.sum(by_w, 1), valid, "relaxed")
                tl.atomic_add(by_model + columns, tl.sum(by_mean, 0), exists, "relaxed")
                tl.atomic_add(
                    by_model + plane_size + columns, tl.sum(by_deviation, 0), exists, "relaxed"
                )


def _operands(
    given: list[Tensor], floor: float, n_bounded: int
) -> tuple[tuple[int, int], tuple[Any, ...]]:
    """The grid, and the arguments that both kernels end with."""
    features, mask, lengths, means, variances, log_weights = Operands(*given)
    batch, frames, _ = features.shape
    scale = variances.rsqrt()
    floor_tail = torch.special.erfcx(((floor - means) * scale).abs() / math.sqrt(2)) / 2
    table = torch.stack([means, scale, scale.log(), floor_tail]).permute(0, 2, 3, 1)
    tensors = (t.contiguous() for t in (features, mask, lengths.long(), table, log_weights))
    grid = batch * triton.cdiv(frames, TILE["FRAMES"]), triton.cdiv(len(means), TILE["STATES"])
    return grid, (*tensors, frames, *means.shape, floor, n_bounded)


def needed_first(needed: Tensor) -> Tensor:
    """For each tile of frames, the states that it needs and then the others.

    Scattered as they are, they would leave hardly a tile of states without work.
    """
    tiles = pad(needed, (0, 0, 0, -needed.shape[1] % TILE["FRAMES"])).unflatten(
        1, (-1, TILE["FRAMES"])
    )
    return tiles.any(2).byte().argsort(dim=-1, descending=True, stable=True).contiguous()


def forward(given: list[Tensor], needed: Tensor | None, *bounds: Any) -> Tensor:
    features, _, _, means, *_ = given
    grid, operands = _operands(given, *bounds)
    out = features.new_zeros(*features.shape[:2], len(means))
    flags = out if needed is None else needed.contiguous().view(torch.uint8)
    order = out if needed is None else needed_first(needed)
    forward_kernel[grid](out, flags, order, *operands, PRUNED=needed is not None, **TILE)
    return out


def backward(given: list[Tensor], grad: Tensor, out: Tensor, *bounds: Any) -> list[Tensor]:
    """Gradients for the features, mask, means, variances and log weights."""
    features, _, _, means, variances, log_weights = given
    grid, operands = _operands(given, *bounds)
    shapes = features.shape, features.shape, (2, *means.shape[1:], len(means)), log_weights.shape
    by_features, by_mask, by_model, by_log_weights = results = [
        features.new_zeros(s) for s in shapes
    ]
    backward_kernel[grid](*results, grad.contiguous(), out.contiguous(), *operands, **TILE)
    by_mean, by_log_deviation = by_model.permute(0, 3, 1, 2)
    by_variance = by_log_deviation / (2 * variances)
    return [
        by_features,
        by_mask,
        by_mean.clone(memory_format=torch.contiguous_format),
        by_variance.contiguous(),
        by_log_weights,
    ]
