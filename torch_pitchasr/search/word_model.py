"""What search needs of an acoustic model, besides its scores."""

from collections.abc import Mapping, Sequence

from torch_pitchasr.search.builder import Topology, compile_graphs
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.hmm_topology import Speller
from torch_pitchasr.search.spoken import spoken_network
from torch_pitchasr.text.vocabulary import Vocabulary


class WordModel:
    """A model has a ``decoder``, and fills in what is missing here."""

    decoder: Decoder

    @property
    def topology(self) -> Topology:
        raise NotImplementedError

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
