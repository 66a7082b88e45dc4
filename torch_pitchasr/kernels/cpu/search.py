"""Viterbi by passing tokens: only the nodes within a beam are visited and remembered."""

import numpy as np
import torch
from numpy import ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count
from torch_pitchasr.kernels.cpu.trellis import Arrays, operands, own_graph
from torch_pitchasr.kernels.trellis import END, START

_WIDENINGS = (1.0, 4.0, np.inf)


@kernel
def _leaving(graph: Arrays) -> Arrays:
    """The arcs of level 0 by their source: where each node's start, their targets and weights."""
    weights, sources, targets, level_ends, states = graph
    starts = np.zeros(len(states) + 2, np.int64)
    for arc in range(level_ends[0]):
        starts[sources[arc] + 2] += 1
    starts, order = starts.cumsum(), np.empty(level_ends[0], np.int64)
    for arc in range(level_ends[0]):
        order[starts[sources[arc] + 1]] = arc
        starts[sources[arc] + 1] += 1
    return starts, targets[order], weights[order]


@kernel
def _forget(history: ndarray, brought: ndarray, reached: ndarray) -> int:
    """Move the tokens that still lead to a node in ``reached`` to the front, and count them."""
    place = np.full(len(history) + 1, -1)  # The last is for the token -1, which starts every path.
    for node in reached:
        token = brought[node]
        while token >= 0 and place[token] < 0:
            place[token], token = 0, history[token, 1]
    kept = 0
    for token in range(len(history)):
        if place[token] == 0:
            history[kept, 0], history[kept, 1] = history[token, 0], place[history[token, 1]]
            place[token], kept = kept, kept + 1
    for node in reached:
        brought[node] = place[brought[node]]
    return kept


@kernel
def _search(path: ndarray, scores: ndarray, graph: Arrays, leaving: Arrays, beam: float) -> float:
    weights, sources, targets, level_ends, states = graph
    starts, next_nodes, next_weights = leaving
    alpha, arriving = np.full(len(states), -np.inf), np.full(len(states), -np.inf)
    token, brought = np.full(len(states), -1), np.full(len(states), -1)
    active, reached = np.empty(len(states), np.int64), np.empty(len(states), np.int64)
    history = np.empty((4 * len(states), 2), np.int64)  # A node, and the token before it.
    alpha[START], active[0], n_active, n_tokens = 0, START, 1, 0
    for frame in range(len(scores) + 1):
        for arc in range(level_ends[0], level_ends[-1]):
            source, target = uint64(sources[arc]), uint64(targets[arc])
            if alpha[source] + weights[arc] > alpha[target]:
                if alpha[target] == -np.inf:
                    active[n_active] = target
                    n_active += 1
                alpha[target], token[target] = alpha[source] + weights[arc], token[source]
        if frame == len(scores):
            break
        row, best, n_reached = scores[frame], -np.inf, 0
        for node in active[:n_active]:
            for arc in range(uint64(starts[node]), uint64(starts[node + 1])):
                target = uint64(next_nodes[arc])
                value = alpha[node] + next_weights[arc] + row[uint64(states[target])]
                if value > arriving[target] and not value < best - beam:
                    if arriving[target] == -np.inf:
                        reached[n_reached] = target
                        n_reached += 1
                    arriving[target], brought[target], best = value, token[node], max(best, value)
            alpha[node] = -np.inf
        if n_tokens + n_reached > len(history):
            n_tokens = _forget(history[:n_tokens], brought, reached[:n_reached])
            if 4 * n_tokens > len(history):
                history = np.concatenate((history, np.empty_like(history)))
        n_active = 0
        for node in reached[:n_reached]:
            if not arriving[node] < best - beam:
                history[n_tokens, 0], history[n_tokens, 1] = node, brought[node]
                alpha[node], token[node], active[n_active] = arriving[node], n_tokens, node
                n_active, n_tokens = n_active + 1, n_tokens + 1
            arriving[node] = -np.inf
    last = token[END]
    for frame in range(len(scores) - 1, -1 if alpha[END] > -np.inf else len(scores), -1):
        path[frame], last = history[last, 0], history[last, 1]
    return alpha[END]


@kernel
def _best_path(
    worker: int,
    workers: int,
    results: Arrays,
    scores: ndarray,
    lengths: ndarray,
    graphs: Arrays,
    beam: float,
) -> None:
    totals, paths = results
    leaving = _leaving(own_graph(graphs, worker))
    for item in range(worker, len(scores), workers):
        graph = own_graph(graphs, item)
        if len(graphs[0]) > 1:
            leaving = _leaving(graph)
        for factor in _WIDENINGS:
            totals[item] = _search(
                paths[item], scores[item, : lengths[item]], graph, leaving, factor * beam
            )
            if totals[item] > -np.inf:
                break


def best_path(
    scores: Tensor, lengths: Tensor, graph: list[Tensor], beam: float
) -> tuple[Tensor, Tensor]:
    results = scores.new_empty(len(scores)), torch.full(scores.shape[:2], -1)
    given = operands(scores, lengths, graph)
    run(_best_path, worker_count(len(scores)), tuple(map(array, results)), *given, float(beam))
    return results
