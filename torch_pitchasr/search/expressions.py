"""Expressions over words, and the network of words that they unfold into."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.ranges import Way, ways_to_count
from torch_pitchasr.text.tokens import Token

MAX_ARCS = 100_000
"""Words and choices in a grammar, once each reference is replaced by its rule."""
_MOST_STEPS = 20 * MAX_ARCS
"""Rules that hold only ``<VOID>`` unfold without ever giving an arc."""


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


@dataclass(frozen=True)
class NumberRange:
    low: int
    high: int


Expression = str | Token | Series | Choice | Repeat | Tagged | Reference | NumberRange


def one_of(options: Iterable[Expression]) -> Choice:
    return Choice(tuple((option, 0.0) for option in options))


def optional(part: Expression) -> Choice:
    return one_of([part, Series()])


def _choice_of(ways: Iterable[Way]) -> Choice:
    return one_of(
        Series(tuple(part if isinstance(part, str) else _choice_of(part) for part in way))
        for way in ways
    )


def word_loop(phrases: Iterable[tuple[str | Token, ...]]) -> list[WordArc]:
    """The network of any number of these phrases."""
    return unfold(optional(Repeat(one_of(map(Series, phrases)))), {})


def unfold(root: Expression, rules: Mapping[str, Expression]) -> list[WordArc]:
    """The network of ``root``. A rule may end by referring to itself, which makes a loop."""
    unfolding = _Unfolding(rules)
    try:
        unfolding.add(root, 0, 1, 0.0, ())
    except RecursionError:
        raise ValueError("the grammar is nested too deeply") from None
    return _without_empty_loops(unfolding.arcs)


class _Unfolding:
    def __init__(self, rules: Mapping[str, Expression]) -> None:
        self.rules, self.n_states, self.n_steps = rules, 2, 0
        self.arcs: list[WordArc] = []
        self.open_rules: dict[str, tuple[int, int]] = {}
        self.loop_starts: set[int] = set()
        self.open_repeats = 0

    def _state(self) -> int:
        self.n_states += 1
        return self.n_states - 1

    def add(
        self, part: Expression, start: int, end: int, weight: float, tags: tuple[str, ...]
    ) -> None:
        self.n_steps += 1
        if len(self.arcs) > MAX_ARCS or self.n_steps > _MOST_STEPS:
            raise ValueError(f"the grammar unfolds to more than {MAX_ARCS:,} words and choices")
        match part:
            case str():
                self.add(Token(part, ""), start, end, weight, tags)
            case Token(word, text):
                arc = WordArc(start, end, word, weight, tags, self.open_repeats > 0, text)
                self.arcs.append(arc._replace(rule=next(iter(self.open_rules), "")))
            case NumberRange(low, high):
                first, before = self._state(), len(self.arcs) + 1
                self.arcs.append(WordArc(start, first, None, weight))
                self.add(_choice_of(ways_to_count(low, high)), first, end, 0.0, tags)
                for index, arc in enumerate(self.arcs[before:], before):
                    continues = arc.source != first
                    repeats = arc.repeats and not continues
                    self.arcs[index] = arc._replace(
                        continues=continues, repeats=repeats, counts=True
                    )
            case Series(()):
                self.arcs.append(WordArc(start, end, None, weight))
            case Series(parts):
                states = [start, *(self._state() for _ in parts[1:]), end]
                for index, inner in enumerate(parts):
                    own = weight if index == 0 else 0.0
                    self.add(inner, states[index], states[index + 1], own, tags)
            case Choice(options):
                for option, own in options:
                    self.add(option, start, end, weight + own, tags)
            case Tagged(inner, tag):
                before = len(self.arcs)
                self.add(inner, start, end, weight, (*tags, tag))
                self._tag_if_wordless(before, end, tag)
            case Repeat(inner):
                first, last = self._state(), self._state()
                self.arcs += [WordArc(start, first, None, weight), WordArc(last, first, None)]
                self.arcs.append(WordArc(last, end, None))
                self.open_repeats += 1
                self.add(inner, first, last, 0.0, tags)
                self.open_repeats -= 1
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
                    self.arcs[before:] = [arc._replace(repeats=True) for arc in self.arcs[before:]]

    def _tag_if_wordless(self, first_arc: int, end: int, tag: str) -> None:
        """An optional word that was left out gives no tag, but a part that never has one does."""
        own = range(first_arc, len(self.arcs))
        if all(self.arcs[index].word is None for index in own):
            for index in (index for index in own if self.arcs[index].target == end):
                self.arcs[index] = self.arcs[index]._replace(tags=(tag, *self.arcs[index].tags))


def _without_empty_loops(arcs: list[WordArc]) -> list[WordArc]:
    """States that lead to each other without a word become one, which allows the same words."""
    merged = _strong_components([(arc.source, arc.target) for arc in arcs if arc.word is None])
    kept = []
    for arc in arcs:
        source, target = merged.get(arc.source, arc.source), merged.get(arc.target, arc.target)
        if arc.word is not None or source != target:
            moved = (source, target) != (arc.source, arc.target)
            kept.append(arc._replace(source=source, target=target) if moved else arc)
        elif arc.tags:
            raise ValueError(f"the tag {{{arc.tags[0]}}} could repeat without a word in between")
    return kept


def _strong_components(edges: Sequence[tuple[int, int]]) -> dict[int, int]:
    """One state that stands for each state's component, by Kosaraju's two searches."""
    ahead, back = defaultdict(list), defaultdict(list)
    for source, target in edges:
        ahead[source].append(target)
        back[target].append(source)
    seen: set[int] = set()
    finished = [state for root in list(ahead) for state in _depth_first(ahead, root, seen)]
    seen.clear()
    return {state: root for root in finished[::-1] for state in _depth_first(back, root, seen)}


def _depth_first(edges: Mapping[int, list[int]], root: int, seen: set[int]) -> Iterator[int]:
    """The states not yet ``seen`` that ``root`` leads to, each after all those below it."""
    stack = [] if root in seen else [(root, iter(edges[root]))]
    seen.add(root)
    while stack:
        following = next((state for state in stack[-1][1] if state not in seen), None)
        if following is None:
            yield stack.pop()[0]
        else:
            seen.add(following)
            stack.append((following, iter(edges[following])))
