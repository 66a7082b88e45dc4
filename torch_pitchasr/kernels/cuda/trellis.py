"""The trellis recursions. A program owns one item, and walks its graph's arcs a tile at a time.

Arcs lie in order of their targets, so a scan along a tile gathers what arrives at each node. Path
scores are float64; their small differences are exponentiated in float32. A path is traced through
stored arc numbers, and never through a position that was computed from a score.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels import constants, trellis
from torch_pitchasr.kernels.cuda.runtime import kernel

MIN_POSTERIOR = tl.constexpr(constants.MIN_POSTERIOR)
LOG_ZERO = tl.constexpr(-math.inf)
START, END, NULL = map(tl.constexpr, (trellis.START, trellis.END, trellis.NULL))
TILE = {"ARCS": 256}
MOST_POINTERS = 1 << 30
"""For one launch. There is one of four bytes for each frame and node."""


@triton.jit
def _log_add(first: tl.tensor, second: tl.tensor) -> tl.tensor:
    best = tl.maximum(first, second)
    gap = tl.minimum(first, second) - tl.where(best == LOG_ZERO, 0.0, best)
    return best + tl.log(1 + tl.exp(gap.to(tl.float32)))


@triton.jit
def _sum_in_node(
    node: tl.tensor, value: tl.tensor, next_node: tl.tensor, next_value: tl.tensor
) -> tuple[tl.tensor, ...]:
    return next_node, tl.where(node == next_node, _log_add(value, next_value), next_value)


@triton.jit
def _best_in_node(
    node: tl.tensor,
    value: tl.tensor,
    arc: tl.tensor,
    next_node: tl.tensor,
    next_value: tl.tensor,
    next_arc: tl.tensor,
) -> tuple[tl.tensor, ...]:
    kept = (node == next_node) & (value >= next_value)
    return next_node, tl.where(kept, value, next_value), tl.where(kept, arc, next_arc)


@triton.jit
def _own_graph(graphs: tl.tuple, sizes: tl.tuple) -> tuple[tl.tensor, ...]:
    weights, sources, targets, level_ends, states = graphs
    n_graphs, n_arcs, n_levels, n_nodes = sizes
    graph = tl.program_id(0).to(tl.int64) % n_graphs
    first = graph * n_arcs
    return (
        weights + first,
        sources + first,
        targets + first,
        level_ends + graph * n_levels,
        states + graph * n_nodes,
    )


@triton.jit
def _brought(
    graph: tl.tuple,
    earlier: tl.tensor,
    scores: tl.tensor,
    arcs: tl.tensor,
    present: tl.tensor,
    target: tl.tensor,
) -> tuple[tl.tensor, ...]:
    """For each arc: its source, the state that it leads to, and the score that it brings there."""
    source, state = tl.load(graph[1] + arcs, present, 0), tl.load(graph[4] + target, present, NULL)
    value = tl.load(earlier + source, present, LOG_ZERO) + tl.load(graph[0] + arcs, present, 0.0)
    value += tl.load(scores + state, present & (state != NULL), 0.0)
    return source, state, tl.where(value > LOG_ZERO, value, LOG_ZERO)  # NaN is not greater.


@triton.jit
def _level(graph: tl.tuple, level: tl.tensor) -> tuple[tl.tensor, ...]:
    first = tl.load(graph[3] + level - 1, level > 0, 0)
    return first.to(tl.int32), tl.load(graph[3] + level).to(tl.int32)


@kernel
def recursion_kernel(
    alphas: tl.tensor,
    pointers: tl.tensor,
    paths: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    weights: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    level_ends: tl.tensor,
    states: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_graphs: tl.tensor,
    n_arcs: tl.tensor,
    n_levels: tl.tensor,
    n_nodes: tl.tensor,
    BEST_ONLY: tl.constexpr,
    ARCS: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    graph = _own_graph(
        (weights, sources, targets, level_ends, states), (n_graphs, n_arcs, n_levels, n_nodes)
    )
    length, lanes = tl.load(lengths + item).to(tl.int32), tl.arange(0, ARCS)
    # The best path needs only its pointers, so its scores take two rows in turn.
    n_rows = 2 if BEST_ONLY else n_frames + 1
    width = tl.full((), 0, tl.int64) + n_nodes
    alphas += item * n_rows * width
    tl.store(alphas + START, 0.0)
    for row in range(length + 1):
        now = alphas + (row % n_rows) * width
        before = alphas + ((row + n_rows - 1) % n_rows) * width
        arrivals = pointers + (item * (n_frames + 1) + row) * width
        emitted = scores + (item * n_frames + row - 1) * n_states
        if BEST_ONLY:
            tl.debug_barrier()
            for start in range(0, tl.where(row > 1, n_nodes, 0), ARCS):
                tl.store(now + start + lanes, LOG_ZERO, start + lanes < n_nodes)
        for level in range(tl.where(row == 0, 1, 0), n_levels):
            first, stop = _level(graph, level)
            earlier = before if level == 0 else now
            for start in range(first, stop, ARCS):
                tl.debug_barrier()
                arcs = start + lanes
                target = tl.load(graph[2] + arcs, arcs < stop, -1).to(tl.int32)
                value = _brought(graph, earlier, emitted, arcs, arcs < stop, target)[2]
                following = tl.load(graph[2] + arcs + 1, (arcs + 1 < stop) & (lanes < ARCS - 1), -1)
                last = (arcs < stop) & (following != target)
                held = tl.load(now + target, last, LOG_ZERO)
                if BEST_ONLY:
                    _, value, arcs = tl.associative_scan((target, value, arcs), 0, _best_in_node)
                    tl.store(now + target, value, last & (value > held))
                    tl.store(arrivals + target, arcs, last & (value > held))
                else:
                    value = tl.associative_scan((target, value), 0, _sum_in_node)[1]
                    tl.store(now + target, _log_add(held, value), last)
    if BEST_ONLY:
        tl.debug_barrier()
        node, left = tl.full((), END, tl.int64), length
        arc = tl.load(pointers + (item * (n_frames + 1) + left) * n_nodes + node)
        while (left > 0) & (arc >= 0):
            emits = tl.load(graph[4] + node) != NULL
            left -= emits.to(tl.int32)
            tl.store(paths + item * n_frames + left, node, emits)
            node = tl.load(graph[1] + arc)
            arc = tl.load(pointers + (item * (n_frames + 1) + left) * n_nodes + node)


@kernel
def posterior_kernel(
    by_state: tl.tensor,
    by_arc: tl.tensor,
    by_node: tl.tensor,
    alphas: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    weights: tl.tensor,
    sources: tl.tensor,
    targets: tl.tensor,
    level_ends: tl.tensor,
    states: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_graphs: tl.tensor,
    n_arcs: tl.tensor,
    n_levels: tl.tensor,
    n_nodes: tl.tensor,
    ARCS: tl.constexpr,
) -> None:
    """Hand each node's posterior back to its sources, in proportion to what they brought."""
    item = tl.program_id(0).to(tl.int64)
    graph = _own_graph(
        (weights, sources, targets, level_ends, states), (n_graphs, n_arcs, n_levels, n_nodes)
    )
    length = tl.load(lengths + item).to(tl.int32)
    end = (item * (n_frames + 1) + length) * n_nodes + END
    tl.store(by_node + end, 1.0, tl.load(alphas + end) > LOG_ZERO)
    for back in range(length + 1):
        here = (item * (n_frames + 1) + length - back) * n_nodes
        emitted = (item * n_frames + length - back - 1) * n_states
        for down in range(n_levels - tl.where(back == length, 1, 0)):
            first, stop = _level(graph, n_levels - 1 - down)
            earlier = here - tl.where(down == n_levels - 1, n_nodes, 0)
            tl.debug_barrier()
            for start in range(first, stop, ARCS):
                arcs = start + tl.arange(0, ARCS)
                target = tl.load(graph[2] + arcs, arcs < stop, 0)
                # Volatile, because the atomic additions below bypass this processor's cache.
                posterior = tl.load(by_node + here + target, arcs < stop, 0.0, volatile=True)
                likely = posterior >= MIN_POSTERIOR
                source, state, value = _brought(
                    graph, alphas + earlier, scores + emitted, arcs, likely, target
                )
                gap = value - tl.load(alphas + here + target, likely, 0.0)
                share = posterior * tl.exp(gap.to(tl.float32))
                # The barriers order these within the program, and no other program reads them.
                tl.atomic_add(by_node + earlier + source, share, share > 0, "relaxed")
                tl.atomic_add(by_arc + item * n_arcs + arcs, share, share > 0, "relaxed")
                tl.atomic_add(
                    by_state + emitted + state, share, (share > 0) & (state != NULL), "relaxed"
                )


def _operands(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> list[Any]:
    weights, _, _, level_ends, states = graph
    sizes = *scores.shape[1:], *weights.shape, level_ends.shape[1], states.shape[1]
    return [*(tensor.contiguous() for tensor in (scores, lengths, *graph)), *sizes]


def _recursion(
    scores: Tensor, lengths: Tensor, graph: Sequence[Tensor], best_only: bool
) -> tuple[Tensor, Tensor, Tensor]:
    batch, frames, _ = scores.shape
    nodes, rows = graph[-1].shape[1], 2 if best_only else frames + 1
    alphas = scores.new_full((batch, rows, nodes), -math.inf, dtype=torch.float64)
    pointers = scores.new_full(
        (batch, frames + 1, nodes) if best_only else (1,), -1, dtype=torch.int32
    )
    paths = scores.new_full((batch, frames), -1, dtype=torch.long)
    operands = _operands(scores, lengths, graph)
    recursion_kernel[(batch,)](alphas, pointers, paths, *operands, BEST_ONLY=best_only, **TILE)
    return alphas[:, :, trellis.END].gather(1, lengths[:, None] % rows)[:, 0].float(), alphas, paths


def best_path(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """A large graph takes a few items at a time."""
    step = max(1, MOST_POINTERS // ((scores.shape[1] + 1) * graph[-1].shape[1]))
    if step >= len(scores):
        return _recursion(scores, lengths, graph, True)[::2]
    found = []
    for items in (slice(first, first + step) for first in range(0, len(scores), step)):
        own = [part[items] if len(part) > 1 else part for part in graph]
        found.append(_recursion(scores[items], lengths[items], own, True)[::2])
    totals, paths = zip(*found, strict=True)
    return torch.cat(totals), torch.cat(paths)


def all_paths(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    return _recursion(scores, lengths, graph, False)[:2]


def posteriors(
    alphas: Tensor, scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]
) -> list[Tensor]:
    counts = [scores.new_zeros(len(scores), *part.shape[1:]) for part in (scores, graph[0], alphas)]
    operands = alphas.contiguous(), *_operands(scores, lengths, graph)
    posterior_kernel[(len(scores),)](*counts, *operands, **TILE)
    return counts[:2]
