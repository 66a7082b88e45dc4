"""Networks of words as trellises, whose weights stay differentiable."""

import graphlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.kernels.trellis import NULL, START, Trellis
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.text.vocabulary import ANY_SPEECH

# An arc's weight is the sum of two terms and its grammar's weight. A term is one of these
# constants, or one of the topology's transitions.
FREE, WORD_PENALTY, REPEATED_WORD_PENALTY, FIRST_TRANSITION = range(4)
NOTHING = -1
"""The unit or the word of a node that has none."""
ANY_UNIT = -2
"""The unit of a node that takes any speech. Its column is the one past those of the states."""
_FRAMES_OF_A_NOTE = 3
"""The least for a token that takes any speech, so that it has a length on any clock."""


class Graph(NamedTuple):
    """A :class:`Trellis` whose weights are still indices, with what its nodes stand for.

    The first dimension is the batch, or 1 for a graph that all items share.
    """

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
    """For each graph, what those word numbers stand for."""
    networks: Sequence[Sequence[WordArc]]
    """What each graph was compiled from."""
    log_transitions: Tensor
    unit_names: Sequence[str]
    state_units: Tensor
    """The unit of each column of the scores. Silence and the blank have the one past the last."""
    takes_any_speech: bool = False

    @property
    def n_nodes(self) -> int:
        return self.states.shape[1]

    def to(self, device: torch.device | str) -> "Graph":
        return Graph._make(part.to(device) if isinstance(part, Tensor) else part for part in self)

    def weighted(
        self,
        log_transitions: Tensor,
        word_penalty: Tensor | float,
        grammar_scale: float = 1.0,
        repeat_penalty: float = 0.0,
    ) -> Trellis:
        free = log_transitions.new_zeros(1)
        word = free - word_penalty
        terms = torch.cat([free, word, word - repeat_penalty, log_transitions.flatten()])
        weights = terms[self.terms].sum(-1).add(self.grammar_weights, alpha=grammar_scale)
        return Trellis(weights, self.sources, self.targets, self.level_ends, self.states)

    def states_at(self, nodes: Tensor) -> Tensor:
        """The columns of the scores at ``(batch, frames)`` nodes. The padding's -1 stays."""
        return self.states.expand(len(nodes), -1).gather(1, nodes.clamp_min(START))

    def uses(self, n_states: int) -> Tensor:
        """``(graphs, 1, n_states)``: true for the states that the graph can visit."""
        unused = self.states.new_zeros(len(self.states), n_states + 2, dtype=torch.bool)
        used = unused.scatter(1, self.states - NULL, True)[:, None]
        return used[..., 1:-1] | used[..., -1:]


def word_term(word: WordArc) -> int:
    return REPEATED_WORD_PENALTY if word.repeats else WORD_PENALTY


class Draft:
    """The nodes and arcs of one graph, while a topology lays them out."""

    def __init__(self, network: Sequence[WordArc]) -> None:
        self.network = network
        self.states = [NULL, NULL]  # The start and the end.
        self.places = [(NOTHING, NOTHING, NOTHING)] * 2
        self.words: list[WordArc] = []
        self.arcs: list[tuple[int, int, int, int, float]] = []
        """Each has its source, its target, two terms and the grammar's weight."""

    def null(self) -> int:
        return self.unit(NOTHING, [NULL])

    def word(self, word: WordArc) -> int:
        """The number of one more way to say a word."""
        self.words.append(word)
        return len(self.words) - 1

    def unit(self, unit: int, states: Sequence[int], word: int = NOTHING) -> int:
        """The first of the new nodes that emit ``states``."""
        first = len(self.states)
        self.states += states
        self.places += [(unit, first, word)] * len(states)
        return first

    def arc(self, source: int, target: int, term: int = FREE, weight: float = 0.0) -> None:
        self.arcs.append((source, target, term, FREE, weight))

    def any_speech(self, word: WordArc, column: int) -> tuple[int, int]:
        """The first and the last node of a word that is whatever is said."""
        frames = 1 if word.word == ANY_SPEECH else _FRAMES_OF_A_NOTE
        first = self.unit(ANY_UNIT, [column] * frames, self.word(word))
        last = first + frames - 1
        for node in range(first, last + 1):
            self.arc(node, min(node + 1, last))
        return first, last

    def _levels(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """0 for a node that takes a frame. A null one lies past all the nulls that lead to it."""
        null = np.array(self.states) == NULL
        levels, before = null.astype(np.int64), defaultdict(list)
        levels[START] = 0
        between_nulls = null[sources] & null[targets]
        for source, target in np.stack([sources, targets], 1)[between_nulls].tolist():
            before[target].append(source)
        try:
            for node in graphlib.TopologicalSorter(before).static_order():
                if before[node]:
                    levels[node] = 1 + levels[before[node]].max()
        except graphlib.CycleError:
            raise ValueError("a rule of the grammar comes back to itself without a word") from None
        return levels

    def tables(self) -> list[Tensor]:
        """A graph's fields up to its ``places``, for this one alone."""
        table = np.array(self.arcs)
        sources, targets = table[:, :2].astype(np.int64).T
        levels = self._levels(sources, targets)[targets]
        order = np.lexsort((targets, levels))
        terms, weights = table[order, 2:4].astype(np.int64), table[order, 4].astype(np.float32)
        arcs = terms, weights, sources[order], targets[order], np.bincount(levels).cumsum()
        return [torch.from_numpy(x) for x in (*arcs, np.array(self.states), np.array(self.places))]


def _stacked(parts: Sequence[Tensor], fill: Callable[[Tensor], Tensor | int]) -> Tensor:
    """Each is ``(graphs, size, ...)``, and is padded to the largest size."""
    size = max(part.shape[1] for part in parts)
    whole = parts[0].new_empty(sum(map(len, parts)), size, *parts[0].shape[2:])
    for rows, part in zip(whole.split(list(map(len, parts))), parts, strict=True):
        rows[:, : part.shape[1]], rows[:, part.shape[1] :] = part, fill(part)
    return whole


def side_by_side(graphs: Sequence[Graph]) -> Graph:
    """One batch of one topology, padded with arcs past the last level and nodes without arcs."""
    arcs: dict[str, Any] = {
        name: _stacked([getattr(graph, name) for graph in graphs], lambda _: 0)
        for name in ("terms", "grammar_weights", "sources", "targets")
    }
    places = [torch.from_numpy(graph.places) for graph in graphs]
    return graphs[0]._replace(
        **arcs,
        level_ends=_stacked([graph.level_ends for graph in graphs], lambda ends: ends[:, -1:]),
        states=_stacked([graph.states for graph in graphs], lambda _: NULL),
        places=_stacked(places, lambda _: NOTHING).numpy(),
        words=[own for graph in graphs for own in graph.words],
        networks=[own for graph in graphs for own in graph.networks],
        takes_any_speech=any(graph.takes_any_speech for graph in graphs),
    )


def graph_of(
    drafts: Sequence[Draft], log_transitions: Tensor, unit_names: Sequence[str], state_units: Tensor
) -> Graph:
    def alone(draft: Draft) -> Graph:
        *tables, places = (table[None] for table in draft.tables())
        words = places.numpy(), [draft.words], [draft.network]
        topology = log_transitions, unit_names, state_units
        return Graph._make([*tables, *words, *topology, len(state_units) in draft.states])

    return side_by_side(list(map(alone, drafts))).to(log_transitions.device)
