"""The trellis recursions, one item to a thread. Path scores are summed in float64.

A comparison with NaN is false, so a NaN score ends the paths through it and points nowhere.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels.constants import MIN_POSTERIOR
from torch_pitchasr.kernels.cpu.runtime import Arrays, array, inline, kernel, run, worker_count
from torch_pitchasr.kernels.trellis import END, NULL, START

# A term this far under the largest is lost in a float32 result, so its exponential is skipped.
NEGLIGIBLE = -20.0


@inline
def own_graph(graphs: Arrays, item: int) -> Arrays:
    index = item % len(graphs[0])
    return graphs[0][index], graphs[1][index], graphs[2][index], graphs[3][index], graphs[4][index]


@kernel
def _keep_best(
    alpha: ndarray, pointers: ndarray, earlier: ndarray, graph: Arrays, first: int, stop: int
) -> None:
    weights, sources, targets, _, _ = graph
    previous, best, best_arc = uint64(START), -np.inf, 0
    for arc in range(uint64(first), uint64(stop)):
        target, value = uint64(targets[arc]), earlier[uint64(sources[arc])] + weights[arc]
        # Which arc is best cannot be predicted, so nothing branches.
        best = best if target == previous else -np.inf
        best_arc = int(arc) if value > best else best_arc
        best = value if value > best else best
        alpha[target], pointers[target], previous = best, best_arc, target


@kernel
def _add_up(alpha: ndarray, earlier: ndarray, graph: Arrays, first: int, stop: int) -> None:
    """A target's largest term is found first, so that it needs only one logarithm."""
    weights, sources, targets, _, _ = graph
    while first < stop:
        target, end, best = targets[uint64(first)], first, -np.inf
        while end < stop and targets[uint64(end)] == target:
            value = earlier[uint64(sources[uint64(end)])] + weights[uint64(end)]
            best, end = value if value > best else best, end + 1
        total = 0.0
        for arc in range(uint64(first), uint64(end)):
            gap = earlier[uint64(sources[arc])] + weights[arc] - best
            if gap > NEGLIGIBLE:
                total += np.exp(np.float32(gap))
        alpha[uint64(target)], first = best + np.log(total) if total > 1 else best, end


@inline
def _relax(
    alpha: ndarray, pointers: ndarray | None, earlier: ndarray, graph: Arrays, first: int, stop: int
) -> None:
    """Bring ``earlier`` to ``alpha`` along these arcs, of which a target's lie together."""
    if pointers is None:
        _add_up(alpha, earlier, graph, first, stop)
    else:
        _keep_best(alpha, pointers, earlier, graph, first, stop)


@kernel
def _advance(
    alpha: ndarray,
    pointers: ndarray | None,
    earlier: ndarray,
    scores: ndarray,
    graph: Arrays,
    row: int,
) -> None:
    """The scores of the nodes after ``row`` frames."""
    level_ends, states = graph[3], graph[4]
    alpha[:] = -np.inf
    if row == 0:
        alpha[START] = 0
    else:
        _relax(alpha, pointers, earlier, graph, 0, level_ends[0])
        for node in range(len(states)):
            if states[node] != NULL:
                alpha[node] += scores[row - 1, uint64(states[node])]
    _relax(alpha, pointers, alpha, graph, level_ends[0], level_ends[-1])


@kernel
def _best_path(
    worker: int,
    workers: int,
    totals: ndarray,
    paths: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graphs: Arrays,
) -> None:
    alphas = np.empty((2, graphs[4].shape[1]))
    pointers = np.empty((scores.shape[1] + 1, graphs[4].shape[1]), np.int32)
    for item in range(worker, len(scores), workers):
        graph, row, node = own_graph(graphs, item), lengths[item], END
        for done in range(row + 1):
            _advance(
                alphas[done % 2], pointers[done], alphas[1 - done % 2], scores[item], graph, done
            )
        totals[item] = alphas[row % 2, END]
        while row > 0 and totals[item] > -np.inf:
            source = graph[1][pointers[row, node]]
            if graph[4][node] != NULL:
                row -= 1
                paths[item, row] = node
            node = source


@kernel
def _all_paths(
    worker: int,
    workers: int,
    totals: ndarray,
    alphas: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graphs: Arrays,
) -> None:
    for item in range(worker, len(scores), workers):
        graph, own = own_graph(graphs, item), alphas[item]
        for row in range(lengths[item] + 1):
            _advance(own[row], None, own[row - 1], scores[item], graph, row)
        totals[item] = own[lengths[item], END]


@kernel
def _posteriors(
    worker: int,
    workers: int,
    counts: Arrays,
    alphas: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graphs: Arrays,
) -> None:
    """Hand each node's posterior back to its sources, in proportion to what they brought."""
    by_state, by_arc = counts
    for item in range(worker, len(scores), workers):
        weights, sources, targets, level_ends, states = own_graph(graphs, item)
        own, posteriors = alphas[item], np.zeros((2, len(states)))
        posteriors[lengths[item] % 2, END] = own[lengths[item], END] > -np.inf
        for row in range(lengths[item], -1, -1):
            posterior = posteriors[row % 2]
            for arc in range(level_ends[-1] - 1, -1 if row else level_ends[0] - 1, -1):
                target = uint64(targets[uint64(arc)])
                if not posterior[target] >= MIN_POSTERIOR:
                    continue
                source, state = sources[arc], states[target]
                before = row if state == NULL else row - 1
                emitted = 0 if state == NULL else scores[item, before, state]
                gap = own[before, source] + weights[arc] + emitted - own[row, target]
                if gap > 2 * NEGLIGIBLE:
                    share = posterior[target] * np.exp(gap)
                    posteriors[before % 2, source] += share
                    by_arc[item, arc] += share
                    if state != NULL:
                        by_state[item, before, state] += share
            posterior[:] = 0


def operands(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> tuple[object, ...]:
    return array(scores), array(lengths), tuple(array(part) for part in graph)


def best_path(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    results = scores.new_empty(len(scores)), torch.full(scores.shape[:2], -1)
    run(
        _best_path,
        worker_count(len(scores)),
        *map(array, results),
        *operands(scores, lengths, graph),
    )
    return results


def all_paths(scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    shape = len(scores), scores.shape[1] + 1, graph[-1].shape[1]
    results = scores.new_empty(len(scores)), torch.zeros(shape, dtype=torch.float64)
    run(
        _all_paths,
        worker_count(len(scores)),
        *map(array, results),
        *operands(scores, lengths, graph),
    )
    return results


def posteriors(
    alphas: Tensor, scores: Tensor, lengths: Tensor, graph: Sequence[Tensor]
) -> list[Tensor]:
    counts = [scores.new_zeros(len(scores), *part.shape[1:]) for part in (scores, graph[0])]
    given = array(alphas), *operands(scores, lengths, graph)
    run(_posteriors, worker_count(len(scores)), tuple(map(array, counts)), *given)
    return counts
