"""Networks of words, compiled into trellises whose weights stay differentiable."""

import graphlib
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.hmm.grammar import WordArc
from torch_pitchasr.hmm.topology import PAUSE, SILENCE, Unit
from torch_pitchasr.kernels.trellis import END, NULL, START, Trellis

# An arc's weight is the sum of two terms and its grammar's weight. A term is one of these
# constants, or one of the model's transitions.
_FREE, _WORD_PENALTY, _FIRST_TRANSITION = range(3)

Spelling = Sequence[tuple[int, Sequence[int]]]
"""One way to say a word: the index of each of its units, and the states that it has there."""
_Ends = list[tuple[int, int]]
"""The nodes by which paths enter or leave something, each with its term."""


class Graph(NamedTuple):
    """A :class:`Trellis` whose weights are still indices. The first dimension is the batch."""

    terms: Tensor
    """``(graphs, arcs, 2)``."""
    grammar_weights: Tensor
    sources: Tensor
    targets: Tensor
    level_ends: Tensor
    states: Tensor
    places: np.ndarray
    """``(graphs, nodes, 3)``, on the host: each node's unit, which use of it, and which word."""
    words: Sequence[Sequence[WordArc]]
    """For each graph, what those word numbers stand for. Silence has -1."""
    networks: Sequence[Sequence[WordArc]]
    """What each graph was compiled from."""

    def to(self, device: torch.device) -> "Graph":
        return Graph._make(part.to(device) if isinstance(part, Tensor) else part for part in self)

    def weighted(
        self, log_transitions: Tensor, word_penalty: Tensor | float, grammar_scale: float = 1.0
    ) -> Trellis:
        free = log_transitions.new_zeros(1)
        terms = torch.cat([free, free - word_penalty, log_transitions.flatten()])
        weights = terms[self.terms].sum(-1).add(self.grammar_weights, alpha=grammar_scale)
        return Trellis(weights, self.sources, self.targets, self.level_ends, self.states)

    def states_at(self, nodes: Tensor) -> Tensor:
        """The states of ``(batch, frames)`` nodes. The padding's -1 stays."""
        return self.states.expand(len(nodes), -1).gather(1, nodes.clamp_min(START))

    def uses(self, n_states: int) -> Tensor:
        """``(graphs, 1, n_states)``: true for the states that the graph can visit."""
        unused = self.states.new_zeros(len(self.states), n_states + 2, dtype=torch.bool)
        return unused.scatter(1, self.states - NULL, True)[:, None, 1:-1]


def stack_graphs(graphs: Sequence[Graph]) -> Graph:
    """Single graphs as one batch, padded with arcs past the last level and nodes without arcs."""

    def stacked(parts: Sequence[Tensor], fill: Callable[[Tensor], float]) -> Tensor:
        size = max(part.shape[1] for part in parts)
        margins = [(0, 0) * (part.dim() - 2) + (0, size - part.shape[1]) for part in parts]
        return torch.cat([pad(p, m, value=fill(p)) for p, m in zip(parts, margins, strict=True)])

    terms, weights, sources, targets, level_ends, states, places, words, networks = zip(
        *graphs, strict=True
    )
    return Graph(
        stacked(terms, lambda _: 0),
        stacked(weights, lambda _: 0),
        stacked(sources, lambda _: 0),
        stacked(targets, lambda _: 0),
        stacked(level_ends, lambda ends: int(ends.max())),
        stacked(states, lambda _: NULL),
        stacked(list(map(torch.from_numpy, places)), lambda _: -1).numpy(),
        [own for (own,) in words],
        [own for (own,) in networks],
    )


class _Topology(NamedTuple):
    entries: _Ends
    inner: list[tuple[int, int, int]]
    exits: _Ends
    skip: int | None


class GraphCompiler:
    """Builds the graphs of one set of units. ``log_transitions`` says which arcs exist."""

    def __init__(
        self,
        units: Sequence[Unit],
        log_transitions: Tensor,
        spell: Callable[[str], Sequence[Spelling]],
        repeat_weight: float = 0.0,
    ) -> None:
        self.spell, self.repeat_weight = spell, repeat_weight
        self.fillers = {
            u.name: [(i, u.states)] for i, u in enumerate(units) if u.name in (SILENCE, PAUSE)
        }
        allowed = log_transitions.detach().cpu().numpy() > -math.inf
        self.topologies = [_topology(allowed, i, len(unit.states)) for i, unit in enumerate(units)]

    def compile(self, network: Sequence[WordArc], open_ended: bool = False) -> Graph:
        """Silence may come before the first word, and silence or the pause after each.

        With ``open_ended`` a path may stop anywhere.
        """
        nodes = _Nodes(self.topologies)
        departures: dict[int, int] = defaultdict(nodes.null, {1: END})
        arrivals: dict[int, int] = defaultdict(nodes.null)
        nodes.arcs.append((START, departures[0], _FREE, _FREE, 0.0))
        nodes.bridge(START, self.fillers[SILENCE], departures[0])
        for arc in network:
            if arc.word is None:
                nodes.arcs.append(
                    (departures[arc.source], departures[arc.target], _FREE, _FREE, arc.weight)
                )
                continue
            word = arc._replace(weight=arc.weight + self.repeat_weight * arc.repeats)
            for spelling in self.spell(arc.word):
                nodes.bridge(departures[arc.source], spelling, arrivals[arc.target], word)
        pause = self.fillers.get(PAUSE)
        skip = self.topologies[pause[0][0]].skip if pause else _FREE
        for state, arrival in arrivals.items():
            for filler in self.fillers.values():
                nodes.bridge(arrival, filler, departures[state])
            if skip is not None:
                nodes.arcs.append((arrival, departures[state], skip, _FREE, 0.0))
        if open_ended:
            nodes.arcs += [
                (n, END, _FREE, _FREE, 0.0) for n, s in enumerate(nodes.states) if s != NULL
            ]
        return nodes.graph(network)


def _topology(allowed: np.ndarray, unit: int, size: int) -> _Topology:
    entries, inner, exits, skip = [], [], [], None
    for row, column in np.argwhere(allowed[unit]).tolist():
        term = _FIRST_TRANSITION + int(np.ravel_multi_index((unit, row, column), allowed.shape))
        if row == 0 and column == size + 1:
            skip = term
        elif row == 0:
            entries.append((column - 1, term))
        elif column == size + 1:
            exits.append((row - 1, term))
        else:
            inner.append((row - 1, column - 1, term))
    return _Topology(entries, inner, exits, skip)


class _Nodes:
    def __init__(self, topologies: Sequence[_Topology]) -> None:
        self.topologies = topologies
        self.states = [NULL, NULL]
        self.places = [(-1, -1, -1)] * 2
        self.words: list[WordArc] = []
        self.arcs: list[tuple[int, int, int, int, float]] = []

    def null(self) -> int:
        self.states.append(NULL)
        self.places.append((-1, -1, -1))
        return len(self.states) - 1

    def bridge(self, start: int, spelling: Spelling, end: int, word: WordArc | None = None) -> None:
        """The units of ``spelling`` in a row, between two null nodes."""
        number, weight = (-1, 0.0) if word is None else (len(self.words), word.weight)
        self.words += [word] if word else []
        exits = [(start, _FREE if word is None else _WORD_PENALTY)]
        for unit, states in spelling:
            first, (entries, inner, own_exits, _) = len(self.states), self.topologies[unit]
            self.states += states
            self.places += [(unit, first, number)] * len(states)
            self.arcs += [
                (a, first + b, out, into, weight) for a, out in exits for b, into in entries
            ]
            self.arcs += [(first + a, first + b, term, _FREE, 0.0) for a, b, term in inner]
            exits, weight = [(first + node, term) for node, term in own_exits], 0.0
        self.arcs += [(node, end, term, _FREE, 0.0) for node, term in exits]

    def _levels(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        null = np.array(self.states) == NULL
        levels, before = null.astype(np.int64), defaultdict(list)
        between_nulls = null[sources] & null[targets]
        for source, target in np.stack([sources, targets], 1)[between_nulls].tolist():
            before[target].append(source)
        try:
            for node in graphlib.TopologicalSorter(before).static_order():
                levels[node] = 1 + max(levels[before[node]], default=-(node == START))
        except graphlib.CycleError:
            raise ValueError("a rule of the grammar comes back to itself without a word") from None
        return levels

    def graph(self, network: Sequence[WordArc]) -> Graph:
        table = np.array(self.arcs)
        sources, targets = table[:, :2].astype(np.int64).T
        levels = self._levels(sources, targets)[targets]
        order = np.lexsort((targets, levels))
        parts = (
            table[order, 2:4].astype(np.int64),
            table[order, 4].astype(np.float32),
            *(sources[order], targets[order], np.bincount(levels).cumsum(), np.array(self.states)),
        )
        tensors = (torch.from_numpy(part)[None] for part in parts)
        return Graph._make([*tensors, np.array(self.places)[None], [self.words], [network]])
