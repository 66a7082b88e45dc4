"""The words and units along a path through a graph."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from torch_pitchasr.search.grammar import WordArc, tags_without_words
from torch_pitchasr.search.graphs import ANY_UNIT, NOTHING, Graph
from torch_pitchasr.search.ranges import number_said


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
    arc: WordArc = WordArc(0, 1, None)
    """The first of its arcs in the network."""
    said: tuple[str, ...] = ()
    """The words in which it was said."""

    @property
    def frames(self) -> tuple[int, int]:
        """Its first frame, and the one past its last."""
        return self.spans[0].start, self.spans[-1].end

    @property
    def is_any_speech(self) -> bool:
        return self.spans[0].unit == ANY_UNIT

    def on(self, clock: np.ndarray) -> "Spoken":
        """``clock`` has the true place of each frame."""
        return self._replace(
            spans=[Span(unit, int(clock[a]), int(clock[b - 1]) + 1) for unit, a, b in self.spans]
        )

    def moved(self, frames: int, places: int = 0) -> "Spoken":
        spans = [Span(unit, start + frames, end + frames) for unit, start, end in self.spans]
        return self._replace(spans=spans, arc=self.arc._replace(place=self.arc.place + places))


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
    tokens: list[Spoken] = []
    for arc, own_tags, own in zip(said, tags, spans.values(), strict=True):
        word = Spoken(str(arc.word), own_tags, own, 1.0, arc, (arc.said or str(arc.word),))
        tokens.append(_joined(tokens.pop(), word) if arc.continues else word)
    return [_as_number(token) if token.arc.counts else token for token in tokens]


def _joined(first: Spoken, rest: Spoken) -> Spoken:
    tags = first.tags + rest.tags[len(rest.arc.tags) :]
    return first._replace(tags=tags, spans=first.spans + rest.spans, said=first.said + rest.said)


def _as_number(token: Spoken) -> Spoken:
    digits = str(number_said(token.said))
    return token._replace(word=digits, arc=token.arc._replace(text=digits))


def without_silent_ends(word: Spoken, silence: np.ndarray) -> Spoken:
    """Any speech also takes the pauses beside it. ``silence`` is each frame's posterior of that."""
    start, end = word.frames
    if not word.is_any_speech or not len(sounding := np.flatnonzero(silence[start:end] < 0.5)):
        return word
    span = Span(ANY_UNIT, start + int(sounding[0]), start + int(sounding[-1]) + 1)
    return word._replace(spans=[span])


def shared_out(words: Sequence[Spoken]) -> list[Spoken]:
    """Nothing tells apart neighbours that take any speech, so each gets time by its letters."""
    shared: list[Spoken] = []
    for is_any_speech, group in groupby(words, lambda word: word.is_any_speech):
        row = list(group)
        if is_any_speech and len(row) > 1:
            start, end = row[0].frames[0], row[-1].frames[1]
            letters = np.cumsum([0, *(len(word.word) for word in row)])
            spare = end - start - len(row)
            edges = (start + np.arange(len(letters)) + spare * letters // letters[-1]).tolist()
            spans = ([Span(ANY_UNIT, *pair)] for pair in pairwise(edges))
            row = [word._replace(spans=own) for word, own in zip(row, spans, strict=True)]
        shared += row
    return shared


def _all_tags(network: Sequence[WordArc], said: Sequence[WordArc]) -> list[tuple[str, ...]]:
    """A tag on no word goes to the word before it, or at the start to the first."""
    first, *after = tags_without_words(network, said)
    tags = [arc.tags + passed for arc, passed in zip(said, after, strict=True)]
    return [first + tags[0], *tags[1:]]
