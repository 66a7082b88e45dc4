"""Viterbi by passing tokens: only the nodes within a beam are visited and remembered.

A node holds its best few tokens that have said different words. The search can pause at any frame.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray, uint64
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import Arrays, array, inline, kernel, run, worker_count
from torch_pitchasr.kernels.trellis import END, NULL, START

_WIDENINGS = (1.0, 4.0, np.inf)
_HASH_FACTOR = 0x100000001B3
_NODE, _FIRST_FRAME, _PREVIOUS = range(3)
"""The columns of the history, which has a row for each time that a path enters a node."""


class Prepared(NamedTuple):
    graph: Arrays
    leaving: Arrays
    """The arcs of level 0 by their source: where each node's start, their targets and weights."""
    labels: ndarray
    """The word of each node, or -1."""


@kernel
def _leaving(graph: Arrays) -> Arrays:
    weights, sources, targets, level_ends, states = graph
    starts = np.zeros(len(states) + 2, np.int64)
    for arc in range(level_ends[0]):
        starts[sources[arc] + 2] += 1
    starts, order = starts.cumsum(), np.empty(level_ends[0], np.int64)
    for arc in range(level_ends[0]):
        order[starts[sources[arc] + 1]] = arc
        starts[sources[arc] + 1] += 1
    return starts, targets[order], weights[order]


def prepared(graph: Sequence[Tensor], labels: ndarray | None = None) -> Prepared:
    arrays = tuple(map(array, graph))
    return Prepared(
        arrays, _leaving(arrays), np.full(len(arrays[4]), -1) if labels is None else labels
    )


@inline
def _insert(held: Arrays, node: int, size: int, value: float, row: int, words: int) -> None:
    """Among a node's tokens, in order, unless one that has said the same ``words`` is better."""
    values, rows, said = held
    first = uint64(node) * uint64(size)
    place = first
    while place + uint64(1) < first + uint64(size) and values[place] > -np.inf:
        if said[place] == words:
            break
        place += uint64(1)
    if value > values[place]:
        while place > first and value > values[place - uint64(1)]:
            before = place - uint64(1)
            values[place], rows[place], said[place] = values[before], rows[before], said[before]
            place = before
        values[place], rows[place], said[place] = value, row, words


@kernel
def _through_nulls(
    held: Arrays, several: int | None, active: ndarray, n_active: int, graph: Arrays
) -> int:
    size = 1 if several is None else several
    weights, sources, targets, level_ends, _ = graph
    values, rows, said = held
    for arc in range(uint64(level_ends[0]), uint64(level_ends[-1])):
        first = uint64(sources[arc] * size)
        if values[first] + weights[arc] > -np.inf:
            target = targets[arc]
            if values[uint64(target * size)] == -np.inf:
                active[n_active] = target
                n_active += 1
            if several is None:
                if values[first] + weights[arc] > values[uint64(target)]:
                    values[target], rows[target] = values[first] + weights[arc], rows[first]
                continue
            for token in range(first, first + uint64(size)):
                _insert(held, target, size, values[token] + weights[arc], rows[token], said[token])
    return n_active


@kernel
def _forget(history: ndarray, held: Arrays, size: int, nodes: ndarray) -> int:
    """Move the rows that a token of these nodes still leads back to to the front. Count them."""
    values, rows, _ = held
    place = np.full(len(history) + 1, -1)  # The last is for the row -1, which starts every path.
    for node in nodes:
        for token in range(node * size, (node + 1) * size):
            row = rows[token] if values[token] > -np.inf else -1
            while row >= 0 and place[row] < 0:
                place[row], row = 0, history[row, _PREVIOUS]
    kept = 0
    for row in range(len(history)):
        if place[row] == 0:
            history[kept, _NODE] = history[row, _NODE]
            history[kept, _FIRST_FRAME] = history[row, _FIRST_FRAME]
            history[kept, _PREVIOUS] = place[history[row, _PREVIOUS]]
            place[row], kept = kept, kept + 1
    for node in nodes:
        for token in range(node * size, (node + 1) * size):
            rows[token] = place[rows[token]] if values[token] > -np.inf else -1
    return kept


@kernel
def _advance(
    held: Arrays,
    arriving: Arrays,
    several: int | None,
    nodes: Arrays,
    history: ndarray,
    counts: ndarray,
    scores: ndarray,
    graph: Arrays,
    leaving: Arrays,
    labels: ndarray,
    beam: float,
) -> ndarray:
    """``counts`` has the frames so far, the active nodes and the rows of the history."""
    size = 1 if several is None else several
    (values, rows, said), (active, reached), states = held, nodes, graph[4]
    (starts, next_nodes, next_weights), (new_values, new_rows, new_said) = leaving, arriving
    frame, n_active, n_rows = counts
    for emitted in scores:
        best, n_reached = -np.inf, 0
        for node in active[:n_active]:
            starts_word = states[uint64(node)] == NULL
            for token in range(uint64(node * size), uint64((node + 1) * size)):
                for arc in range(uint64(starts[node]), uint64(starts[node + 1])):
                    target = uint64(next_nodes[arc])
                    value = values[token] + next_weights[arc] + emitted[uint64(states[target])]
                    first = target * uint64(size)
                    if value > new_values[first + uint64(size - 1)] and not value < best - beam:
                        if new_values[first] == -np.inf:
                            reached[n_reached] = target
                            n_reached += 1
                        words, best = said[token], max(best, value)
                        if several is None:
                            new_values[first], new_rows[first] = value, rows[token]
                            continue
                        if starts_word and labels[target] >= 0:
                            words = (words + labels[target] + 1) * _HASH_FACTOR
                        _insert(arriving, target, size, value, rows[token], words)
                values[token] = -np.inf
        if n_rows + size * n_reached > len(history):
            n_rows = _forget(history[:n_rows], arriving, size, reached[:n_reached])
            if 4 * n_rows > len(history):
                history = np.concatenate((history, np.empty_like(history)))
        n_active = 0
        for node in reached[:n_reached]:
            for token in range(uint64(node * size), uint64((node + 1) * size)):
                value, row = new_values[token], new_rows[token]
                if value > -np.inf and not value < best - beam:
                    if row < 0 or history[row, _NODE] != node:
                        history[n_rows, _NODE], history[n_rows, _FIRST_FRAME] = node, frame
                        history[n_rows, _PREVIOUS], row, n_rows = row, n_rows, n_rows + 1
                    values[token], rows[token], said[token] = value, row, new_said[token]
                new_values[token] = -np.inf
            if values[uint64(node * size)] > -np.inf:
                active[n_active] = node
                n_active += 1
        frame, n_active = frame + 1, _through_nulls(held, several, active, n_active, graph)
    counts[0], counts[1], counts[2] = frame, n_active, n_rows
    return history


@kernel
def _path(history: ndarray, row: int, frames: int) -> ndarray:
    path = np.empty(frames, np.int64)
    while row >= 0:
        path[history[row, _FIRST_FRAME] : frames] = history[row, _NODE]
        frames, row = history[row, _FIRST_FRAME], history[row, _PREVIOUS]
    return path


class Tokens:
    """One recording's search."""

    def __init__(self, graph: Prepared, size: int = 1) -> None:
        self.graph, self.size, nodes = graph, size, len(graph.labels)
        # For None the kernels are compiled apart, without the loops over a node's tokens.
        self.several = None if size == 1 else size
        self.held, self.arriving = (
            (np.full(nodes * size, -np.inf), np.full(nodes * size, -1), np.zeros(nodes * size, int))
            for _ in range(2)
        )
        self.nodes = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
        self.history = np.empty((4 * nodes * size, 3), np.int64)
        self.reset()

    def reset(self) -> None:
        (values, rows, said), start = self.held, START * self.size
        values.fill(-np.inf)
        values[start], rows[start], said[start], self.nodes[0][0] = 0, -1, 0, START
        n_active = _through_nulls(self.held, self.several, self.nodes[0], 1, self.graph.graph)
        self.counts = np.array([0, n_active, 0])

    def advance(self, scores: ndarray, beam: float) -> None:
        state = self.held, self.arriving, self.several, self.nodes, self.history, self.counts
        self.history = _advance(*state, scores, *self.graph, float(beam))

    def finished(self) -> list[tuple[float, ndarray]]:
        """The score and the nodes of each path that has reached the end, the best first."""
        return self._paths(range(END * self.size, (END + 1) * self.size))

    def leading(self) -> list[tuple[float, ndarray]]:
        """The same of the best paths with different words, wherever they are."""
        values, _, said = self.held
        alive = np.flatnonzero(values > -np.inf)
        alive = alive[np.argsort(-values[alive], kind="stable")]
        firsts = np.sort(np.unique(said[alive], return_index=True)[1])
        return self._paths(alive[firsts[: self.size]].tolist())

    def _paths(self, tokens: Sequence[int]) -> list[tuple[float, ndarray]]:
        values, rows, _ = self.held
        return [
            (float(values[token]), _path(self.history, rows[token], self.counts[0]))
            for token in tokens
            if values[token] > -np.inf
        ]


def best_path(
    scores: Tensor, lengths: Tensor, graph: list[Tensor], beam: float
) -> tuple[Tensor, Tensor]:
    totals, paths = scores.new_full((len(scores),), -np.inf), torch.full(scores.shape[:2], -1)
    rows, counts = array(scores), lengths.tolist()

    def search(worker: int, workers: int) -> None:
        tokens = None
        for item in range(worker, len(scores), workers):
            if tokens is None or len(graph[0]) > 1:
                tokens = Tokens(prepared([part[item % len(part)] for part in graph]))
            for factor in _WIDENINGS:
                tokens.reset()
                tokens.advance(rows[item, : counts[item]], factor * beam)
                if found := tokens.finished():
                    totals.numpy()[item], paths.numpy()[item, : counts[item]] = found[0]
                    break

    run(search, worker_count(len(scores)))
    return totals, paths
