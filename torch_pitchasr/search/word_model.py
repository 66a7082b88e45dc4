"""What search needs of an acoustic model, besides its scores."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from torch_pitchasr.search.builder import Topology, compile_graphs
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.grammar import Grammar, WordArc
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.hmm_topology import Speller
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.spoken import spoken_network
from torch_pitchasr.search.verifier import Verifier
from torch_pitchasr.text.vocabulary import Vocabulary

_FOR_EACH_UNIT_BESIDE = 0.4
"""The factor on a phrase's confidence, for each but the first that is heard in talk beside it."""


class WordModel:
    """A model has a ``decoder``, and fills in what is missing here."""

    decoder: Decoder
    verifier: Verifier | None = None
    """Without one, a phrase's confidence comes from those of its words."""
    writes_freely = False
    """Whether it gives words without a grammar or a graph."""
    frames_of_a_syllable = 15
    """Those that are not silence or a blank."""

    @property
    def topology(self) -> Topology:
        raise NotImplementedError

    @property
    def phone_names(self) -> list[str] | None:
        """Of its units, if they are phones."""
        return None

    @property
    def vocabulary(self) -> Vocabulary:
        raise NotImplementedError

    def speller(self) -> Speller:
        """What gives each way to say a word of the vocabulary."""
        raise NotImplementedError

    def graphs(self, networks: Sequence[Sequence[WordArc]], open_ended: bool = False) -> Graph:
        vocabulary = self.vocabulary
        spoken = [spoken_network(network, vocabulary) for network in networks]
        # Guessing is quicker for many words at once, and the speller then finds them remembered.
        vocabulary.guessed({arc.said for network in spoken for arc in network if arc.said})
        return compile_graphs(spoken, self.topology, self.speller(), open_ended)

    def graph_of(self, grammar: Grammar | None) -> Graph:
        if grammar is None:
            raise ValueError("say what may be said: give words or a grammar (--words, --grammar)")
        return self.graphs([grammar.arcs])

    def with_own_decoder(self) -> Self:
        """A model that shares all its weights with this one."""
        other: Any = copy.copy(self)
        other._modules = other._modules | {"decoder": copy.deepcopy(self.decoder)}
        return other

    def with_threshold(self, threshold: float) -> Self:
        if not 0 <= threshold <= 1:
            raise ValueError(f"the threshold is a confidence from 0 to 1, which {threshold} is not")
        other = self.with_own_decoder()
        other.decoder.rejection_threshold = threshold
        return other

    def judged(
        self, words: list[Spoken], posteriors: np.ndarray, spotted: bool, units_beside: int
    ) -> tuple[list[Spoken], float]:
        """A phrase's words with their confidences, and its own, from the frames around it.

        ``<GARBAGE>`` needs about a syllable, however sure the other words are.
        """
        judged = self.decoder.judged(words, posteriors)[0]
        if self.verifier is None:
            apart = _FOR_EACH_UNIT_BESIDE ** max(0, units_beside - 1)
            confidence = apart * self.phrase_confidence(judged)
        else:
            judged, confidence = self.verifier(judged, posteriors, spotted)
        speech = (1 - posteriors[slice(*w.frames), -1] for w in words if w.is_any_speech)
        syllables = (float(frames.sum()) / self.frames_of_a_syllable for frames in speech)
        return judged, min([confidence, *(count**2 for count in syllables)])

    def phrase_confidence(self, words: Sequence[Spoken]) -> float:
        return float(np.mean([word.confidence for word in words]))

    def check_words(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        """Raise an error that names the first transcript with a word that it cannot hear."""
        vocabulary = self.vocabulary
        for name, words in transcripts.items():
            if unknown := [w for w in dict.fromkeys(words) if not vocabulary.readings(w)]:
                raise ValueError(f"{name}: {self._refusal(unknown)}")

    def check_alignable(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        """Unless a model says otherwise, a word that it cannot listen for takes any speech."""

    def _refusal(self, unknown: list[str]) -> str:
        raise NotImplementedError
