"""The words and units along a path through a graph."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_pitchasr.hmm.grammar import WordArc, tags_without_words
from torch_pitchasr.hmm.graphs import Graph


class Span(NamedTuple):
    """A unit, and the frames ``start <= t < end`` that it takes."""

    unit: int
    start: int
    end: int


class Spoken(NamedTuple):
    word: str
    tags: tuple[str, ...]
    spans: list[Span]

    @property
    def frames(self) -> tuple[int, int]:
        return self.spans[0].start, self.spans[-1].end


def words_along(paths: Tensor, graph: Graph) -> list[list[Spoken]]:
    """For each item of ``(batch, frames)`` nodes, in which -1 is the padding."""
    found = []
    for item, path in enumerate(paths.cpu().numpy()):
        index, path = item % len(graph.words), path[path >= 0]
        units, uses, words = graph.places[index, path].T
        # A word that follows itself shows only as a step back to its first node.
        back = np.diff(path, prepend=-1) < 0
        said = np.cumsum(back | (np.diff(words, prepend=-2) != 0))
        edges = [*np.flatnonzero(back | (np.diff(uses, prepend=-2) != 0)).tolist(), len(path)]
        spans = [Span(int(units[a]), a, b) for a, b in pairwise(edges) if words[a] >= 0]
        groups = [list(own) for _, own in groupby(spans, lambda s, said=said: said[s.start])]  # type: ignore[misc]
        arcs = [graph.words[index][words[own[0].start]] for own in groups]
        tags = _tags(graph.networks[index], arcs)
        found.append(
            [Spoken(str(a.word), t, own) for a, t, own in zip(arcs, tags, groups, strict=True)]
        )
    return found


def _tags(network: Sequence[WordArc], said: Sequence[WordArc]) -> list[tuple[str, ...]]:
    """A tag on no word goes to the word before it, or at the start to the first."""
    if not said:
        return []
    first, *after = tags_without_words(network, said)
    tags = [arc.tags + passed for arc, passed in zip(said, after, strict=True)]
    return [first + tags[0], *tags[1:]]
