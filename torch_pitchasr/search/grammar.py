"""What may be said: networks of words."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple


class WordArc(NamedTuple):
    source: int
    target: int
    word: str | None
    """None for an arc that is passed without a word."""
    weight: float = 0.0
    tags: tuple[str, ...] = ()
    """Those that enclose its word. An arc without a word has only those written on ``<NULL>``."""
    repeats: bool = False
    """Whether it lies in a part that may be said any number of times."""
    text: str = ""
    """Its word as it was typed."""
    said: str = ""
    """One of the words in which its word is said: ``twenty`` or ``five``, say, for ``25``."""
    continues: bool = False
    """Whether that is not the first of them."""
    place: int = -1
    """Of its word in a transcript."""
    rule: str | None = ""
    """The public rule that it lies in. None for the talk around phrases."""
    counts: bool = False
    """Whether its word is one of those that say a number from a range."""


class Grammar(NamedTuple):
    arcs: list[WordArc]
    is_loop: bool
    """Whether any of its words may follow any other."""
    is_list: bool = False
    """Whether it is any sequence of some entries, which may be phrases."""

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(arc.word for arc in self.arcs if arc.word is not None))


def word_chain(words: Sequence[str]) -> list[WordArc]:
    """The network of just these words. Every network leads from state 0 to state 1."""
    states = [0, *range(2, len(words) + 1), 1]
    return list(map(WordArc, states, states[1:], words)) or [WordArc(0, 1, None)]


def spelling_out(network: Sequence[WordArc], words: Sequence[str]) -> list[WordArc]:
    """The network's paths that say just these words, with their weights. There may be none."""
    leaving = defaultdict(list)
    for arc in network:
        if arc.word is None or arc.word in words:
            leaving[arc.source].append(arc)
    # A place is a state and the count of words said on the way to it.
    numbers, pending, arcs = {(0, 0): 0, (1, len(words)): 1}, [(0, 0)], []
    while pending:
        state, said = place = pending.pop()
        for arc in leaving[state]:
            if arc.word is None or arc.word in words[said : said + 1]:
                reached = arc.target, said + (arc.word is not None)
                if reached not in numbers:
                    numbers[reached] = len(numbers)
                    pending.append(reached)
                arcs.append(arc._replace(source=numbers[place], target=numbers[reached]))
    useful = {1}
    while more := {arc.source for arc in arcs if arc.target in useful} - useful:
        useful |= more
    return [arc for arc in arcs if arc.target in useful]


def tags_without_words(
    network: Sequence[WordArc], said: Sequence[WordArc]
) -> list[tuple[str, ...]]:
    """The tags that a path through the arcs ``said`` passes before, between and after them."""
    if not any(arc.tags for arc in network if arc.word is None):
        return [()] * (len(said) + 1)
    leaving = defaultdict(list)
    for arc in network:
        if arc.word is None:
            leaving[arc.source].append(arc)

    def on_best_way(start: int, end: int) -> tuple[str, ...]:
        queue: list[tuple[float, int, tuple[str, ...]]] = [(0.0, start, ())]
        reached = set()
        while queue[0][1] != end:
            cost, state, tags = heapq.heappop(queue)
            for arc in () if state in reached else leaving[state]:
                heapq.heappush(queue, (cost - arc.weight, arc.target, tags + arc.tags))
            reached.add(state)
        return queue[0][2]

    starts, ends = [0, *(arc.target for arc in said)], [*(arc.source for arc in said), 1]
    return list(map(on_best_way, starts, ends))
