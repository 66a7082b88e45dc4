"""The words and units along a path through a graph."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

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
        spoken = []
        for _, group in groupby(spans, lambda span, said=said: said[span.start]):  # type: ignore[misc]
            own = list(group)
            arc = graph.words[index][words[own[0].start]]
            spoken.append(Spoken(str(arc.word), arc.tags, own))
        found.append(spoken)
    return found
