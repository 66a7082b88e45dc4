"""Phrases: whole paths through a grammar, of which a recording may hold any number."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

from torch_pitchasr.search.grammar import Grammar, WordArc
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.vocabulary import ANY_SPEECH


@dataclasses.dataclass(frozen=True)
class Phrase:
    words: tuple[Word, ...]
    confidence: float
    """How likely it is that just these words were said."""
    rule: str = ""
    """The grammar's public rule. A list of words has none."""
    slots: dict[str, str | int] = dataclasses.field(default_factory=dict)
    """The words under each tag. A number from a range is a number."""
    alternatives: tuple["Phrase", ...] = ()
    """The next best readings of the same sound."""

    @property
    def start(self) -> float:
        return self.words[0].start

    @property
    def end(self) -> float:
        return self.words[-1].end

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    def later(self, seconds: float) -> "Phrase":
        words = tuple(word.later(seconds) for word in self.words)
        others = tuple(other.later(seconds) for other in self.alternatives)
        return dataclasses.replace(self, words=words, alternatives=others)


class Heard(list[Word]):
    """The words of some phrases, which it also has as ``phrases``."""

    def __init__(self, phrases: Iterable[Phrase] = ()) -> None:
        self.phrases = list(phrases)
        super().__init__(word for phrase in self.phrases for word in phrase.words)


def slots_of(words: Sequence[Spoken]) -> dict[str, str | int]:
    tagged = defaultdict(list)
    for word in words:
        for tag in dict.fromkeys(word.tags):
            tagged[tag].append(word)
    return {
        tag: int(own[0].word)
        if len(own) == 1 and own[0].arc.counts
        else " ".join(w.word for w in own)
        for tag, own in tagged.items()
    }


def phrase_network(grammar: Grammar, among_talk: bool, cost_of_talk: float) -> list[WordArc]:
    """One or more of the grammar's phrases, or ``among_talk`` any number with talk around them.

    Talk lies between any two phrases, if only for a frame. Its cost stops one being cut in two.
    """
    talk = WordArc(0, 0, ANY_SPEECH, -cost_of_talk, said=ANY_SPEECH, rule=None)
    start = 1 + max(1, *(max(arc.source, arc.target) for arc in grammar.arcs))
    end, after_talk, own = start + 1, start + 2, {0: start, 1: start + 1}
    arcs = [
        arc._replace(source=own.get(arc.source, arc.source), target=own.get(arc.target, arc.target))
        for arc in grammar.arcs
    ]
    arcs.append(talk._replace(source=end, target=after_talk))
    joins = [(0, start), (end, 1), (after_talk, start)]
    if among_talk:
        arcs.append(talk._replace(source=0, target=after_talk))
        joins += [(after_talk, 1), (0, 1)]
    return arcs + [WordArc(source, target, None) for source, target in joins]


def without_repeats(grammar: Grammar) -> Grammar:
    """A list's loop as a choice of one of its entries."""
    starts = {arc.target for arc in grammar.arcs if arc.source == 0 and arc.word is None} - {1}
    arcs = [
        arc._replace(repeats=False)
        for arc in grammar.arcs
        if arc.word is not None or (arc.source == 0) == (arc.target in starts)
    ]
    return Grammar(arcs, False)


def between_talk(words: Sequence[Spoken]) -> list[list[Spoken]]:
    """The words of each phrase on a path through a :func:`phrase_network`."""
    phrases: list[list[Spoken]] = [[]]
    waiting: tuple[str, ...] = ()
    for word in words:
        if word.arc.rule is None:
            phrases.append([])
            waiting = word.tags  # Those of a `<NULL>` that starts the next phrase.
        else:
            phrases[-1].append(word._replace(tags=waiting + word.tags))
            waiting = ()
    return list(filter(None, phrases))


def between_pauses(words: Sequence[Spoken], frames: int) -> list[list[Spoken]]:
    phrases: list[list[Spoken]] = []
    for word in words:
        if not phrases or word.frames[0] - phrases[-1][-1].frames[1] >= frames:
            phrases.append([])
        phrases[-1].append(word)
    return phrases
