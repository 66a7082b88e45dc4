"""Words as tokens that may repeat, with a blank that may come between any two."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import torch

from torch_pitchasr.kernels.trellis import END, START
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.graphs import NOTHING, Draft, word_term
from torch_pitchasr.search.hmm_topology import Speller, Spelling
from torch_pitchasr.text.vocabulary import ANY_SPEECH

# What came last before a state of the grammar, if it is not a token that the next must differ from.
_ANY_WORD_MAY_START, _SEPARATOR_IS_DUE = -1, -2


class CTCTopology:
    """``tokens`` names each column of the scores. Two equal tokens need a blank between them.

    Args:
        separator: The token that a model puts between words, such as wav2vec2's ``|``.

    >>> CTCTopology(["-", "|", "a", "b"], blank=0, separator="|").units_in("abba")
    ['a', 'b', 'b', 'a']
    """

    def __init__(self, tokens: Sequence[str], blank: int = 0, separator: str | None = None) -> None:
        if not 0 <= blank < len(tokens) or separator not in (None, *tokens):
            raise ValueError("the blank and the separator must be among the tokens")
        self.unit_names, self.blank = list(tokens), blank
        self.numbers = {name: number for number, name in enumerate(tokens) if number != blank}
        self.separator = None if separator is None else self.numbers[separator]
        self.log_transitions = torch.zeros(0)
        self.state_units = torch.arange(len(tokens))
        self.state_units[[n for n in (blank, self.separator) if n is not None]] = len(tokens)

    def units_in(self, word: str) -> list[str]:
        """Without a lexicon, a word is a token or else is spelled in them."""
        return [word] if word in self.numbers else list(word)

    def spelling(self, units: Sequence[str]) -> Spelling:
        return [(self.numbers[name], [self.numbers[name]]) for name in units]

    def lay_out(self, network: Sequence[WordArc], spell: Speller) -> Draft:
        """Each state of the grammar has a null node for each thing that may have come last."""
        draft = Draft(network)
        junctions: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(draft.null))
        starts = defaultdict(list)
        blanks: dict[int, int] = {}
        after_blank = _ANY_WORD_MAY_START if self.separator is None else _SEPARATOR_IS_DUE
        self._optional_blank(draft, START, junctions[0][_ANY_WORD_MAY_START])
        for arc in network:
            for tokens, first, last in self._ways(draft, arc, spell):
                starts[arc.source].append((first, tokens[0], arc))
                if arc.target not in blanks:
                    blanks[arc.target] = self._held(draft, self.blank)
                    draft.arc(blanks[arc.target], junctions[arc.target][after_blank])
                draft.arc(last, blanks[arc.target])
                came_last = tokens[-1] if self.separator is None else _SEPARATOR_IS_DUE
                draft.arc(last, junctions[arc.target][came_last])
        _join_without_words(draft, junctions)
        for state, words in starts.items():
            for came_last, node in junctions[state].items():
                source = self._separated(draft, node) if came_last == _SEPARATOR_IS_DUE else node
                for first, token, arc in words:
                    if token != came_last or token == len(self.state_units):
                        draft.arc(source, first, word_term(arc), arc.weight)
        for node in junctions[1].values():
            draft.arc(node, END)
        return draft

    def _ways(
        self, draft: Draft, arc: WordArc, spell: Speller
    ) -> Iterator[tuple[list[int], int, int]]:
        """The tokens of each way to say an arc's word, and its first and last node."""
        if (said := arc.said or arc.word) == ANY_SPEECH:
            yield [len(self.state_units)], *draft.any_speech(arc, len(self.state_units))
        elif said is not None:
            for spelling in spell(said):
                tokens = [token for token, _ in spelling]
                yield tokens, *self._tokens(draft, tokens, draft.word(arc))

    def _held(self, draft: Draft, token: int, unit: int = NOTHING, word: int = NOTHING) -> int:
        node = draft.unit(unit, [token], word)
        draft.arc(node, node)
        return node

    def _optional_blank(self, draft: Draft, source: int, target: int) -> None:
        blank = self._held(draft, self.blank)
        for start, end in (source, target), (source, blank), (blank, target):
            draft.arc(start, end)

    def _separated(self, draft: Draft, source: int) -> int:
        assert self.separator is not None
        separator, target = self._held(draft, self.separator), draft.null()
        draft.arc(source, separator)
        self._optional_blank(draft, separator, target)
        return target

    def _tokens(self, draft: Draft, tokens: Sequence[int], word: int) -> tuple[int, int]:
        """The first and the last node of a word."""
        first = last = self._held(draft, tokens[0], tokens[0], word)
        for token in tokens[1:]:
            blank = self._held(draft, self.blank, NOTHING, word)
            node = self._held(draft, token, token, word)
            draft.arc(last, blank)
            draft.arc(blank, node)
            if token != draft.states[last]:
                draft.arc(last, node)
            last = node
        return first, last


def _join_without_words(draft: Draft, junctions: dict[int, dict[int, int]]) -> None:
    """An arc without a word hands on what came last."""
    leaving = defaultdict(list)
    for arc in draft.network:
        if arc.word is None:
            leaving[arc.source].append(arc)
    pending = [(state, came_last) for state, own in junctions.items() for came_last in own]
    while pending:
        state, came_last = pending.pop()
        for arc in leaving[state]:
            if came_last not in junctions[arc.target]:
                pending.append((arc.target, came_last))
            source, target = junctions[state][came_last], junctions[arc.target][came_last]
            draft.arc(source, target, weight=arc.weight)
