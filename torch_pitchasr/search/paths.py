"""The words and units along a path through a graph."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torch_pitchasr.search.grammar import WordArc, tags_without_words
from torch_pitchasr.search.graphs import NOTHING, Graph


class Span(NamedTuple):
    """A unit by its number, and the frames ``start <= t < end`` that it takes."""

    unit: int
    start: int
    end: int


class Spoken(NamedTuple):
    word: str
    tags: tuple[str, ...]
    spans: list[Span]
    confidence: float = 1.0

    @property
    def frames(self) -> tuple[int, int]:
        """Its first frame, and the one past its last."""
        return self.spans[0].start, self.spans[-1].end


def words_along(path: np.ndarray, graph: Graph, item: int, complete: bool = True) -> list[Spoken]:
    """``path`` has an item's node at each frame, and -1 in the padding."""
    index, path = item % len(graph.words), path[path >= 0]
    units, uses, words = graph.places[index, path].T
    # A word that follows itself shows only as a step back to its first node.
    back = np.diff(path, prepend=-1) < 0
    count = np.cumsum(back | (np.diff(words, prepend=-2) != 0))
    edges = [*np.flatnonzero(back | (np.diff(uses, prepend=-2) != 0)).tolist(), len(path)]
    spans = defaultdict(list)
    for start, end in pairwise(edges):
        if words[start] != NOTHING and units[start] != NOTHING:
            spans[count[start]].append(Span(int(units[start]), start, end))
    said = [graph.words[index][words[own[0].start]] for own in spans.values()]
    tags = _all_tags(graph.networks[index], said) if said and complete else [a.tags for a in said]
    return list(map(Spoken, (str(arc.word) for arc in said), tags, spans.values()))


def _all_tags(network: Sequence[WordArc], said: Sequence[WordArc]) -> list[tuple[str, ...]]:
    """A tag on no word goes to the word before it, or at the start to the first."""
    first, *after = tags_without_words(network, said)
    tags = [arc.tags + passed for arc, passed in zip(said, after, strict=True)]
    return [first + tags[0], *tags[1:]]
