"""The trellis recursions. A program owns one item and loops over its frames.

The same kernels decode words and smooth pitch. Path scores are float64; their small differences
are exponentiated in float32.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels import constants
from torch_pitchasr.kernels.trellis import Trellis

MIN_POSTERIOR = tl.constexpr(constants.MIN_POSTERIOR)
LOG_ZERO = tl.constexpr(-math.inf)
_TILE_ELEMENTS = 2048


@triton.jit
def _exp_gap(value: tl.tensor, reference: tl.tensor) -> tl.tensor:
    """``exp(value - reference)``, and 0 when both are log zero."""
    return tl.exp((value - tl.where(reference == LOG_ZERO, 0.0, reference)).to(tl.float32))


@triton.jit
def _arriving(
    previous: tl.tensor, sources: tl.tensor, weights: tl.tensor, arcs: tl.tensor, present: tl.tensor
) -> tuple[tl.tensor, ...]:
    """The sources of these arcs, and the path scores that they bring."""
    source = tl.load(sources + arcs, present, 0)
    return source, tl.load(previous + source, present, LOG_ZERO) + tl.load(
        weights + arcs, present, LOG_ZERO
    )


@triton.jit
def _arc_tile(
    first: tl.tensor, nodes: tl.tensor, n_nodes: tl.tensor, n_arcs: tl.tensor, ARCS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    slots = first + tl.arange(0, ARCS)[None, :]
    return nodes[:, None] * n_arcs + slots, (nodes[:, None] < n_nodes) & (slots < n_arcs)


@triton.jit
def recursion_kernel(
    totals: tl.tensor,
    paths: tl.tensor,
    alphas: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    states: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    initial: tl.tensor,
    final: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_graphs: tl.tensor,
    n_nodes: tl.tensor,
    n_arcs: tl.tensor,
    BEST_ONLY: tl.constexpr,
    NODES: tl.constexpr,
    ARCS: tl.constexpr,
    ALL_ARCS: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    length = tl.minimum(tl.load(lengths + item), n_frames).to(tl.int32)
    graph, nodes = item % n_graphs * n_nodes, tl.arange(0, NODES)
    exists = nodes < n_nodes
    alphas += item * n_frames * n_nodes
    sources += graph * n_arcs
    weights += graph * n_arcs
    emissions = scores + item * n_frames * n_states + tl.load(states + graph + nodes, exists, 0)
    if length > 0:
        alpha = tl.load(initial + graph + nodes, exists, LOG_ZERO).to(tl.float64) + tl.load(
            emissions
        )
        tl.store(alphas + nodes, alpha, exists)
        for frame in range(1, length):
            tl.debug_barrier()
            best, total = tl.full((NODES,), LOG_ZERO, tl.float64), tl.zeros((NODES,), tl.float32)
            for first in range(0, n_arcs, ARCS):
                arcs, present = _arc_tile(first, nodes, n_nodes, n_arcs, ARCS)
                brought = _arriving(
                    alphas + (frame - 1) * n_nodes, sources, weights, arcs, present
                )[1]
                higher = tl.maximum(best, tl.max(brought, 1))
                if not BEST_ONLY:
                    total = total * _exp_gap(best, higher) + tl.sum(
                        _exp_gap(brought, higher[:, None]), 1
                    )
                best = higher
            alpha = best + tl.log(tl.maximum(total, 1.0)) + tl.load(emissions + frame * n_states)
            tl.store(alphas + frame * n_nodes + nodes, alpha, exists)
        ends = alpha + tl.load(final + graph + nodes, exists, LOG_ZERO)
        top = tl.max(ends, 0)
        if not BEST_ONLY:
            top += tl.log(tl.maximum(tl.sum(_exp_gap(ends, top), 0), 1.0))
        elif top > LOG_ZERO:
            tl.debug_barrier()
            node, slots = tl.argmax(ends, 0).to(tl.int64), tl.arange(0, ALL_ARCS)
            for back in range(1, length):
                tl.store(paths + item * n_frames + length - back, node)
                previous = alphas + (length - back - 1) * n_nodes
                candidates = _arriving(
                    previous, sources, weights, node * n_arcs + slots, slots < n_arcs
                )[1]
                node = tl.load(sources + node * n_arcs + tl.argmax(candidates, 0))
            tl.store(paths + item * n_frames, node)
        tl.store(totals + item, top.to(tl.float32))


@triton.jit
def posterior_kernel(
    by_state: tl.tensor,
    by_arc: tl.tensor,
    by_end: tl.tensor,
    by_node: tl.tensor,
    alphas: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    states: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    initial: tl.tensor,
    final: tl.tensor,
    n_frames: tl.tensor,
    n_states: tl.tensor,
    n_graphs: tl.tensor,
    n_nodes: tl.tensor,
    n_arcs: tl.tensor,
    NODES: tl.constexpr,
    ARCS: tl.constexpr,
) -> None:
    """Hand each node's posterior back to its sources, in proportion to what they brought."""
    item = tl.program_id(0).to(tl.int64)
    length = tl.minimum(tl.load(lengths + item), n_frames).to(tl.int32)
    graph, nodes = item % n_graphs * n_nodes, tl.arange(0, NODES)
    exists = nodes < n_nodes
    alphas += item * n_frames * n_nodes
    by_node += item * n_frames * n_nodes
    by_arc += item * n_nodes * n_arcs
    sources += graph * n_arcs
    weights += graph * n_arcs
    emitted = item * n_frames * n_states + tl.load(states + graph + nodes, exists, 0)
    if length > 0:
        ends = tl.load(alphas + (length - 1) * n_nodes + nodes, exists, LOG_ZERO)
        ends += tl.load(final + graph + nodes, exists, LOG_ZERO)
        posterior = _exp_gap(ends, tl.max(ends, 0))
        posterior /= tl.maximum(tl.sum(posterior, 0), 1.0)
        tl.store(by_end + item * n_nodes + nodes, posterior, exists)
        tl.store(by_node + (length - 1) * n_nodes + nodes, posterior, exists)
        for back in range(length):
            frame = length - 1 - back
            tl.debug_barrier()
            # Volatile, because the atomic additions below bypass this processor's cache.
            posterior = tl.load(by_node + frame * n_nodes + nodes, exists, 0.0, volatile=True)
            likely = posterior >= MIN_POSTERIOR
            tl.atomic_add(by_state + emitted + frame * n_states, posterior, likely)
            if frame > 0:
                arrived = tl.load(alphas + frame * n_nodes + nodes, likely, 0.0)
                arrived -= tl.load(scores + emitted + frame * n_states, likely, 0.0)
                for first in range(0, n_arcs, ARCS):
                    arcs, present = _arc_tile(first, nodes, n_nodes, n_arcs, ARCS)
                    present = present & likely[:, None]
                    source, brought = _arriving(
                        alphas + (frame - 1) * n_nodes, sources, weights, arcs, present
                    )
                    share = posterior[:, None] * _exp_gap(brought, arrived[:, None])
                    tl.atomic_add(by_node + (frame - 1) * n_nodes + source, share, share > 0)
                    tl.atomic_add(by_arc + arcs, share, share > 0)


def tile_sizes(n_nodes: int, n_arcs: int) -> dict[str, int]:
    nodes = triton.next_power_of_2(n_nodes)
    return {
        "NODES": nodes,
        "ARCS": max(1, min(triton.next_power_of_2(n_arcs), _TILE_ELEMENTS // nodes)),
    }


def _operands(scores: Tensor, lengths: Tensor, graph: Trellis) -> list[Any]:
    tensors = [tensor.contiguous() for tensor in (scores, lengths.long(), *graph)]
    return [*tensors, *scores.shape[1:], *graph.sources.shape]


def _recursion(
    scores: Tensor, lengths: Tensor, graph: Trellis, best_only: bool
) -> tuple[Tensor, ...]:
    (batch, frames, _), (_, nodes, arcs) = scores.shape, graph.sources.shape
    results = (
        scores.new_full((batch,), -math.inf),
        scores.new_full((batch, frames), -1, dtype=torch.long),
        scores.new_zeros(batch, frames, nodes, dtype=torch.float64),
    )
    sizes = tile_sizes(nodes, arcs) | {"ALL_ARCS": triton.next_power_of_2(arcs)}
    recursion_kernel[(batch,)](
        *results, *_operands(scores, lengths, graph), BEST_ONLY=best_only, **sizes
    )
    return results


def best_path(scores: Tensor, lengths: Tensor, graph: Trellis) -> tuple[Tensor, Tensor]:
    totals, paths, _ = _recursion(scores, lengths, graph, True)
    return totals, paths


def all_paths(scores: Tensor, lengths: Tensor, graph: Trellis) -> tuple[Tensor, Tensor]:
    totals, _, alphas = _recursion(scores, lengths, graph, False)
    return totals, alphas


def posteriors(alphas: Tensor, scores: Tensor, lengths: Tensor, graph: Trellis) -> list[Tensor]:
    parts = scores, graph.weights, graph.final, alphas
    by_state, by_arc, by_end, by_node = counts = [
        scores.new_zeros(len(scores), *p.shape[1:]) for p in parts
    ]
    operands = alphas.contiguous(), *_operands(scores, lengths, graph)
    posterior_kernel[(len(scores),)](*counts, *operands, **tile_sizes(*graph.sources.shape[1:]))
    return [by_state, by_arc, by_node[:, 0].clone(), by_end]
