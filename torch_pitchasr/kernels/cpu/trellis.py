"""The trellis recursions, one item to a thread. Path scores are summed in float64."""

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.constants import MIN_POSTERIOR
from torch_pitchasr.kernels.cpu.runtime import array, inline, kernel, run, worker_count
from torch_pitchasr.kernels.trellis import Trellis

# A term this far under the largest is lost in a float32 result, so its exponential is skipped.
NEGLIGIBLE = -20.0


@kernel
def _degrees(weights: ndarray) -> ndarray:
    """How many arcs each node has before the padding starts."""
    degrees = np.zeros(len(weights), np.uint64)
    for node in range(weights.shape[0]):
        for arc in range(weights.shape[1]):
            if weights[node, arc] > -np.inf:
                degrees[node] = arc + 1
    return degrees


@inline
def _log_sum(values: ndarray) -> float:
    best = values.max()
    return best if best == -np.inf else best + np.log(np.exp(values - best).sum())


@kernel
def _recursion(
    alphas: ndarray, scores: ndarray, graph: tuple[ndarray, ...], index: int, best_only: bool
) -> None:
    states, sources, weights = graph[0][index], graph[1][index], graph[2][index]
    degrees = _degrees(weights)
    for node in range(len(states)):
        alphas[0, node] = graph[3][index, node] + np.float64(scores[0, states[node]])
    for frame in range(1, len(scores)):
        previous = alphas[frame - 1]
        for node in range(len(states)):
            best = -np.inf
            for arc in range(degrees[node]):
                best = max(best, previous[np.uint64(sources[node, arc])] + weights[node, arc])
            if not best_only and best > -np.inf:
                total = 0.0
                for arc in range(degrees[node]):
                    gap = previous[np.uint64(sources[node, arc])] + weights[node, arc] - best
                    if gap > NEGLIGIBLE:
                        total += 1.0 if gap == 0 else np.exp(gap)
                if total > 1:
                    best += np.log(total)
            alphas[frame, node] = best + scores[frame, states[node]]


@kernel
def _best_path(
    worker: int,
    workers: int,
    totals: ndarray,
    paths: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graph: tuple[ndarray, ...],
) -> None:
    states, sources, weights, _, final = graph
    alphas = np.empty((scores.shape[1], states.shape[1]))
    for item in range(worker, len(scores), workers):
        length, index = lengths[item], item % len(states)
        if length == 0:
            continue
        _recursion(alphas, scores[item, :length], graph, index, True)
        ends = alphas[length - 1] + final[index]
        node = ends.argmax()
        totals[item] = ends[node]
        if ends[node] == -np.inf:
            continue
        paths[item, length - 1] = node
        for frame in range(length - 2, -1, -1):
            best = -np.inf
            for arc in range(sources.shape[2]):
                source = sources[index, node, arc]
                arriving = alphas[frame, source] + weights[index, node, arc]
                if arriving > best:
                    best, paths[item, frame] = arriving, source
            node = paths[item, frame]


@kernel
def _all_paths(
    worker: int,
    workers: int,
    totals: ndarray,
    alphas: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graph: tuple[ndarray, ...],
) -> None:
    for item in range(worker, len(scores), workers):
        length, index = lengths[item], item % len(graph[0])
        if length > 0:
            _recursion(alphas[item], scores[item, :length], graph, index, False)
            totals[item] = _log_sum(alphas[item, length - 1] + graph[4][index])


@kernel
def _posteriors(
    worker: int,
    workers: int,
    counts: tuple[ndarray, ...],
    alphas: ndarray,
    scores: ndarray,
    lengths: ndarray,
    graph: tuple[ndarray, ...],
) -> None:
    """Hand each node's posterior back to its sources, in proportion to what they brought."""
    states, sources, weights, _, final = graph
    by_state, by_arc, by_start, by_end = counts
    for item in range(worker, len(scores), workers):
        length, index = lengths[item], item % len(states)
        if length == 0:
            continue
        ends = alphas[item, length - 1] + final[index]
        if ends.max() == -np.inf:
            continue
        degrees = _degrees(weights[index])
        posterior = np.exp(ends - _log_sum(ends))
        earlier = np.empty_like(posterior)
        by_end[item] = posterior
        for frame in range(length - 1, -1, -1):
            earlier[:] = 0
            for node in range(len(posterior)):
                if posterior[node] < MIN_POSTERIOR:
                    continue
                state = states[index, node]
                by_state[item, frame, state] += posterior[node]
                if frame == 0:
                    by_start[item, node] = posterior[node]
                    continue
                arrived = alphas[item, frame, node] - scores[item, frame, state]
                for arc in range(degrees[node]):
                    source = sources[index, node, arc]
                    brought = alphas[item, frame - 1, source] + weights[index, node, arc]
                    share = posterior[node] * np.exp(brought - arrived)
                    earlier[source] += share
                    by_arc[item, node, arc] += share
            posterior, earlier = earlier, posterior


def _operands(scores: Tensor, lengths: Tensor, graph: Trellis) -> tuple[object, ...]:
    lengths = lengths.long().clamp(0, scores.shape[1])
    return array(scores), array(lengths), tuple(array(part) for part in graph)


def best_path(scores: Tensor, lengths: Tensor, graph: Trellis) -> tuple[Tensor, Tensor]:
    totals = scores.new_full((len(scores),), -np.inf)
    paths = torch.full(scores.shape[:2], -1)
    operands = _operands(scores, lengths, graph)
    run(_best_path, worker_count(len(scores)), array(totals), array(paths), *operands)
    return totals, paths


def all_paths(scores: Tensor, lengths: Tensor, graph: Trellis) -> tuple[Tensor, Tensor]:
    totals = scores.new_full((len(scores),), -np.inf)
    alphas = torch.zeros(*scores.shape[:2], graph.states.shape[1], dtype=torch.float64)
    operands = _operands(scores, lengths, graph)
    run(_all_paths, worker_count(len(scores)), array(totals), array(alphas), *operands)
    return totals, alphas


def posteriors(alphas: Tensor, scores: Tensor, lengths: Tensor, graph: Trellis) -> list[Tensor]:
    counts = [scores.new_zeros(len(scores), *part.shape[1:]) for part in (scores, *graph[2:])]
    operands = array(alphas), *_operands(scores, lengths, graph)
    run(_posteriors, worker_count(len(scores)), tuple(map(array, counts)), *operands)
    return counts
