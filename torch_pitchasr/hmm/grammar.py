"""What may be said: expressions over words, and the network of words that they unfold into."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

MAX_ARCS = 100_000
"""Words and choices in a grammar, once each reference is replaced by its rule."""


@dataclass(frozen=True)
class Series:
    parts: tuple["Expression", ...] = ()


@dataclass(frozen=True)
class Choice:
    options: tuple[tuple["Expression", float], ...] = ()
    """Each with its log weight."""


@dataclass(frozen=True)
class Repeat:
    """Once or more."""

    part: "Expression"


@dataclass(frozen=True)
class Tagged:
    part: "Expression"
    tag: str


@dataclass(frozen=True)
class Reference:
    rule: str


Expression = str | Series | Choice | Repeat | Tagged | Reference


def one_of(options: Iterable[Expression]) -> Choice:
    return Choice(tuple((option, 0.0) for option in options))


def optional(part: Expression) -> Choice:
    return one_of([part, Series()])


class WordArc(NamedTuple):
    source: int
    target: int
    word: str | None
    """None for an arc that is passed without a word."""
    weight: float = 0.0
    tags: tuple[str, ...] = ()
    repeats: bool = False
    """Whether it lies in a part that may be said any number of times."""


class Grammar(NamedTuple):
    arcs: list[WordArc]
    is_loop: bool
    """Whether any of its words may follow any other."""

    @property
    def words(self) -> list[str]:
        return list(dict.fromkeys(arc.word for arc in self.arcs if arc.word is not None))


def word_chain(words: Sequence[str]) -> list[WordArc]:
    """The network of just these words. Every network leads from state 0 to state 1."""
    states = [0, *range(2, len(words) + 1), 1]
    return list(map(WordArc, states, states[1:], words)) or [WordArc(0, 1, None)]


def word_loop(phrases: Iterable[tuple[str, ...]]) -> list[WordArc]:
    """The network of any number of these phrases."""
    return unfold(optional(Repeat(one_of(map(Series, phrases)))), {})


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


def unfold(root: Expression, rules: Mapping[str, Expression]) -> list[WordArc]:
    """The network of ``root``. A rule may end by referring to itself, which makes a loop."""
    unfolding = _Unfolding(rules)
    try:
        unfolding.add(root, 0, 1, 0.0, ())
    except RecursionError:
        raise ValueError("the grammar is nested too deeply") from None
    return unfolding.arcs


class _Unfolding:
    def __init__(self, rules: Mapping[str, Expression]) -> None:
        self.rules, self.n_states, self.n_steps = rules, 2, 0
        self.arcs: list[WordArc] = []
        self.open_rules: dict[str, tuple[int, int]] = {}
        self.empty_rules: dict[str, bool] = {}
        self.loop_starts: set[int] = set()

    def _state(self) -> int:
        self.n_states += 1
        return self.n_states - 1

    def _count(self) -> None:
        self.n_steps += 1
        if len(self.arcs) > MAX_ARCS or self.n_steps > 20 * MAX_ARCS:
            raise ValueError(f"the grammar unfolds to more than {MAX_ARCS:,} words and choices")

    def add(
        self, part: Expression, start: int, end: int, weight: float, tags: tuple[str, ...]
    ) -> None:
        self._count()
        match part:
            case str():
                self.arcs.append(WordArc(start, end, part, weight, tags))
            case Series(()):
                self.arcs.append(WordArc(start, end, None, weight))
            case Series(parts):
                states = [start, *(self._state() for _ in parts[1:]), end]
                for index, inner in enumerate(parts):
                    self.add(inner, states[index], states[index + 1], weight * (index == 0), tags)
            case Choice(options):
                for option, own in options:
                    self.add(option, start, end, weight + own, tags)
            case Tagged(inner, tag):
                self.add(inner, start, end, weight, (*tags, tag))
            case Repeat(inner):
                first, last = self._state(), self._state()
                self.arcs += [WordArc(start, first, None, weight), WordArc(last, first, None)]
                self.arcs.append(WordArc(last, end, None))
                if self._may_be_empty(inner):
                    self.arcs.append(WordArc(start, end, None, weight))
                before = len(self.arcs)
                self.add(self._never_empty(inner), first, last, 0.0, tags)
                self._mark_repeated(before)
            case Reference(rule) if rule in self.open_rules:
                first, last = self.open_rules[rule]
                if last != end:
                    raise ValueError(f"<{rule}> refers to itself other than at its end")
                self.arcs.append(WordArc(start, first, None, weight))
                self.loop_starts.add(first)
            case Reference(rule):
                first, before = self._state(), len(self.arcs)
                self.open_rules[rule] = first, end
                self.arcs.append(WordArc(start, first, None, weight))
                self.add(self.rules[rule], first, end, 0.0, tags)
                del self.open_rules[rule]
                if first in self.loop_starts:
                    self._mark_repeated(before)

    def _mark_repeated(self, first_arc: int) -> None:
        self.arcs[first_arc:] = [arc._replace(repeats=True) for arc in self.arcs[first_arc:]]

    def _may_be_empty(self, part: Expression) -> bool:
        match part:
            case Series(parts):
                return all(map(self._may_be_empty, parts))
            case Choice(options):
                return any(self._may_be_empty(option) for option, _ in options)
            case Repeat(inner) | Tagged(inner, _):
                return self._may_be_empty(inner)
            case Reference(rule):
                if rule not in self.empty_rules:
                    self.empty_rules[rule] = False
                    self.empty_rules[rule] = self._may_be_empty(self.rules[rule])
                return self.empty_rules[rule]
        return False

    def _never_empty(self, part: Expression) -> Expression:
        """What repeats to the same words as ``part``, but cannot go round without one."""
        self._count()
        if not self._may_be_empty(part):
            return part
        match part:
            case Series(parts):
                return one_of(map(self._never_empty, parts))
            case Choice(options):
                return Choice(tuple((self._never_empty(option), own) for option, own in options))
            case Tagged(inner, tag):
                return Tagged(self._never_empty(inner), tag)
            case Reference(rule):
                return self._never_empty(self.rules[rule])
        assert isinstance(part, Repeat)
        return self._never_empty(part.part)
