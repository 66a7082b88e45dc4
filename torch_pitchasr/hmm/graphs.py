"""Grammars over units, compiled into sparse graphs whose weights stay differentiable."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.hmm.topology import PAUSE, SILENCE, Unit
from torch_pitchasr.kernels.trellis import Trellis

# An arc's weight is the sum of up to four terms: leaving a unit, skipping the pause, entering the
# next unit, and the word penalty. A term is one of these constants or a transition.
_FREE, _ABSENT, _WORD_PENALTY, _FIRST_TRANSITION = range(4)
_TERMS = 4
_NO_ARC = (_ABSENT,) * _TERMS

_Terms = tuple[int, ...]


class Graph(NamedTuple):
    """A :class:`Trellis` whose weights are still indices. The first dimension is the batch."""

    states: Tensor
    sources: Tensor
    arc_terms: Tensor
    initial_terms: Tensor
    final_terms: Tensor
    units: Tensor
    """``(graphs, nodes)``: the unit that each node belongs to."""
    instances: Tensor
    """``(graphs, nodes)``: a number that tells the uses of a unit apart."""

    def to(self, device: torch.device) -> "Graph":
        return Graph(*(part.to(device) for part in self))

    def weighted(self, log_transitions: Tensor, word_penalty: float) -> Trellis:
        constants = log_transitions.new_tensor([0, -math.inf, -word_penalty])
        terms = torch.cat([constants, log_transitions.flatten()])
        indices = self.arc_terms, self.initial_terms, self.final_terms
        return Trellis(self.states, self.sources, *(terms[index].sum(-1) for index in indices))

    def uses(self, n_states: int) -> Tensor:
        """``(graphs, 1, n_states)``: true for the states that the graph can visit."""
        unused = self.states.new_zeros(len(self.states), n_states, dtype=torch.bool)
        return unused.scatter(1, self.states, True)[:, None]


def stack_graphs(graphs: Sequence[Graph]) -> Graph:
    """Single graphs as one batch, padded with unreachable nodes."""
    fills = 0, 0, _ABSENT, _ABSENT, _ABSENT, 0, 0
    stacked = []
    for parts, fill in zip(zip(*graphs, strict=True), fills, strict=True):
        shape = np.max([part.shape for part in parts], axis=0)
        margins = [
            [n for gap in (shape - part.shape)[::-1] for n in (0, int(gap))] for part in parts
        ]
        stacked.append(
            torch.cat([pad(p, m, value=fill) for p, m in zip(parts, margins, strict=True)])
        )
    return Graph(*stacked)


class _Instance(NamedTuple):
    """One use of a unit: the nodes by which paths enter and leave it, with their terms."""

    entries: list[tuple[int, _Terms]]
    exits: list[tuple[int, _Terms]]
    skip: int | None


class GraphCompiler:
    """Builds the graphs of one set of units. ``log_transitions`` says which arcs exist."""

    def __init__(self, units: Sequence[Unit], log_transitions: Tensor) -> None:
        self.units = units
        self.index = {unit.name: index for index, unit in enumerate(units)}
        self.allowed = log_transitions.detach().cpu().isfinite().numpy()

    def word_loop(self) -> Graph:
        """Any number of words, with or without silence before, between and after them."""
        network = _Network(self)
        words = [network.add(name) for name in self.index if name not in (SILENCE, PAUSE)]
        silence = network.join(words, words)
        network.open(silence + words, silence + words)
        return network.finish()

    def transcript(self, words: Sequence[str]) -> Graph:
        """The paths of the word loop that spell ``words``."""
        network = _Network(self)
        chain = [[], *([network.add(word)] for word in words), []]
        silences = [network.join(before, after) for before, after in pairwise(chain)]
        network.open(silences[0] + chain[1], silences[-1] + chain[-2])
        return network.finish()


class _Network:
    def __init__(self, compiler: GraphCompiler) -> None:
        self.compiler = compiler
        self.states: list[int] = []
        self.units: list[int] = []
        self.instances: list[int] = []
        self.incoming: list[list[tuple[int, _Terms]]] = []
        self.initial: dict[int, _Terms] = {}
        self.final: dict[int, _Terms] = {}

    def add(self, name: str) -> _Instance:
        unit = self.compiler.index[name]
        states, allowed = self.compiler.units[unit].states, self.compiler.allowed[unit]
        offset, exit_index = len(self.states) - 1, len(states) + 1
        self.states += states
        self.units += [unit] * len(states)
        self.instances += [offset] * len(states)
        self.incoming += [[] for _ in states]
        penalty = () if name in (SILENCE, PAUSE) else (_WORD_PENALTY,)
        entries: list[tuple[int, _Terms]] = []
        exits: list[tuple[int, _Terms]] = []
        skip = None
        for row, column in np.argwhere(allowed).tolist():
            term = _FIRST_TRANSITION + (unit * len(allowed) + row) * len(allowed) + column
            if row == 0 and column == exit_index:
                skip = term
            elif row == 0:
                entries.append((offset + column, (term, *penalty)))
            elif column == exit_index:
                exits.append((offset + row, (term,)))
            else:
                self.incoming[offset + column].append((offset + row, (term,)))
        return _Instance(entries, exits, skip)

    def link(self, before: list[_Instance], after: list[_Instance], *through: int) -> None:
        exits = [exit for instance in before for exit in instance.exits]
        for node, entering in (entry for instance in after for entry in instance.entries):
            self.incoming[node] += [(source, (*out, *through, *entering)) for source, out in exits]

    def join(self, before: list[_Instance], after: list[_Instance]) -> list[_Instance]:
        """Connect words by silence, by the pause or directly. Returns the silence."""
        silence = [self.add(SILENCE)]
        self.link(before, silence)
        self.link(silence, after)
        if PAUSE not in self.compiler.index:
            self.link(before, after)
        elif before and after:
            pause = self.add(PAUSE)
            self.link(before, [pause])
            self.link([pause], after)
            if pause.skip is not None:
                self.link(before, after, pause.skip)
        return silence

    def open(self, first: list[_Instance], last: list[_Instance]) -> None:
        self.initial = dict(entry for instance in first for entry in instance.entries)
        self.final = dict(exit for instance in last for exit in instance.exits)

    def finish(self) -> Graph:
        nodes, width = len(self.states), max(map(len, self.incoming))
        sources = np.zeros((nodes, width), np.int64)
        arc_terms = np.full((nodes, width, _TERMS), _ABSENT)
        for node, arcs in enumerate(self.incoming):
            for slot, (source, terms) in enumerate(arcs):
                sources[node, slot], arc_terms[node, slot] = source, _padded(terms)
        ends = (
            [_padded(end.get(node, _NO_ARC)) for node in range(nodes)]
            for end in (self.initial, self.final)
        )
        parts = self.states, sources, arc_terms, *ends, self.units, self.instances
        return Graph(*(torch.as_tensor(np.asarray(part))[None] for part in parts))


def _padded(terms: _Terms) -> _Terms:
    return terms + (_FREE,) * (_TERMS - len(terms))
