"""The graphs that a recogniser needs of its grammar, each built when it is first asked for."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import torch

from torch_pitchasr.search.grammar import Grammar, WordArc
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.phrases import phrase_network, without_repeats
from torch_pitchasr.search.word_model import WordModel

_COST_OF_TALK = 0.7
"""A log weight for each frame of a syllable."""


@dataclasses.dataclass(frozen=True)
class GrammarGraphs:
    model: WordModel
    grammar: Grammar | None
    reject: bool
    spot: bool

    @property
    def is_free(self) -> bool:
        """Whether the model writes any words by itself, with no graph."""
        return self.grammar is None and self.model.writes_freely

    @property
    def is_loop(self) -> bool:
        """Whether any word may follow any other, so that only pauses part its phrases."""
        if self.grammar is None:
            return True
        return not self.spot and (
            self.grammar.is_loop or (self.grammar.is_list and not self.reject)
        )

    @cached_property
    def whole(self) -> Graph:
        with torch.inference_mode(False):
            return self.model.graph_of(self.grammar)

    @cached_property
    def one_phrase(self) -> Graph:
        if self.is_loop or self._of_a_phrase is self.grammar:
            return self.whole
        return self._built(self._of_a_phrase.arcs)

    @cached_property
    def phrases(self) -> Graph | None:
        """Of any number of them."""
        if self.is_loop:
            return None if self.is_free else self.whole
        cost = 0.0 if self.spot else _COST_OF_TALK * self.model.frames_of_a_syllable
        return self._built(phrase_network(self._of_a_phrase, self.reject or self.spot, cost))

    @property
    def _of_a_phrase(self) -> Grammar:
        assert self.grammar is not None
        is_list = self.grammar.is_list or self.grammar.is_loop
        return without_repeats(self.grammar) if is_list else self.grammar

    def _built(self, network: Sequence[WordArc]) -> Graph:
        with torch.inference_mode(False):
            return self.model.graphs([network])
