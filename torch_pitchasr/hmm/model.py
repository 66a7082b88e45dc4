"""The acoustic model: units, their transitions and their output distributions."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_pitchasr import released
from torch_pitchasr.dsp.context import Shape
from torch_pitchasr.dsp.submodule import Submodule, as_state, from_state
from torch_pitchasr.hmm.mixtures import GaussianMixtures
from torch_pitchasr.hmm.network import StateNetwork
from torch_pitchasr.hmm.topology import whole_word_units
from torch_pitchasr.kernels.trellis import beam_search
from torch_pitchasr.search.confidence import UNCALIBRATED
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.expressions import word_loop
from torch_pitchasr.search.grammar import Grammar, spelling_out, word_chain
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.hmm_topology import (
    PAUSE,
    SILENCE,
    HMMTopology,
    Speller,
    Unit,
    initial_transitions,
    units_of_states,
)
from torch_pitchasr.search.paths import words_along
from torch_pitchasr.search.word_model import WordModel
from torch_pitchasr.text.lexicon import Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.vocabulary import Vocabulary


class Stream(NamedTuple):
    """A run of feature channels with mixtures of its own. Its log likelihood counts ``weight``."""

    n_channels: int
    n_mixtures: int
    weight: float = 1.0
    network: Shape | None = None
    """The shape of a network that takes the place of the mixtures."""


class Segment(NamedTuple):
    """A word and the frames ``start <= t < end`` that it takes."""

    word: str
    start: int
    end: int


@released.with_names(released.HMM_NAMES)
class HMM(Submodule, WordModel):
    """Hidden Markov models of words, which score frames through a mask.

    ``(batch, frames, channels)`` gives the weighted sum of its streams' log likelihoods for each
    state. Its ``topology`` makes graphs of those states, and its ``decoder`` has the settings that
    suit these scores. :meth:`decode` and :meth:`log_probability` join the three.

    Args:
        units: A name and states for each word, and for silence.
        streams: They divide the feature channels in order. A mask applies to the first.
        floor: The least value of a static channel, which bounds the unreliable ones.
        mask_deltas: Weight each delta by its channel's mask, or else leave the deltas unmasked.
        word_penalty: This and the arguments after it, but for ``n_states``, are the decoder's.

    >>> hmm = HMM.of_words({"yes": 4, "no": 3}, n_channels=6)
    >>> scores, lengths = hmm(torch.randn(2, 50, 6)), torch.tensor([50, 30])
    >>> hmm.log_probability(scores, lengths, hmm.transcript_graphs([["yes"], ["no", "no"]])).shape
    torch.Size([2])
    """

    def __init__(
        self,
        units: Sequence[Unit],
        streams: Sequence[Stream],
        floor: float = 0.0,
        mask_deltas: bool = True,
        word_penalty: float = 0.0,
        *,
        repeat_penalty: float = 0.0,
        acoustic_scale: float = 0.2,
        calibration: Sequence[float] = UNCALIBRATED,
        rejection_threshold: float = 0.5,
        n_states: int | None = None,
        any_speech_penalty: float = 3.0,
    ) -> None:
        super().__init__()
        self.units = [Unit(name, tuple(states)) for name, states in units]
        self.streams = [_stream(*stream) for stream in streams]
        self.floor, self.mask_deltas = floor, mask_deltas
        if not all(map(math.isfinite, [floor, *(stream.weight for stream in self.streams)])):
            raise ValueError("the floor and the streams' weights must be finite numbers")
        self.decoder = Decoder(
            word_penalty,
            repeat_penalty,
            acoustic_scale=acoustic_scale,
            calibration=calibration,
            rejection_threshold=rejection_threshold,
            any_speech_penalty=any_speech_penalty,
        )
        names = [unit.name for unit in self.units]
        if SILENCE not in names or len(set(names)) < len(names):
            raise ValueError(f"units need distinct names, and one of them must be {SILENCE}")
        self.n_states = n_states or 1 + max(max(unit.states) for unit in self.units)
        self.mixtures = nn.ModuleList(
            StateNetwork(self.n_states, s.n_channels, s.network)
            if s.network
            else GaussianMixtures(self.n_states, s.n_mixtures, s.n_channels)
            for s in self.streams
        )
        self.log_transitions = nn.Parameter(initial_transitions(self.units))

    @staticmethod
    def of_words(states: Mapping[str, int], n_channels: int, n_mixtures: int = 1) -> "HMM":
        """An untrained model of one stream, with so many ``states`` for each word."""
        return HMM(whole_word_units(states), [Stream(n_channels, n_mixtures)])

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        own = {name: getattr(self, name) for name in ("units", "streams", "floor", "mask_deltas")}
        decoding = self.decoder.arguments()
        return own | {name: value for name, value in decoding.items() if name != "beam"}

    def get_extra_state(self) -> Tensor:
        weights = [stream.weight for stream in self.streams]
        return as_state([self.floor, self.mask_deltas, *weights])

    def set_extra_state(self, state: Tensor) -> None:
        now = [self.floor, self.mask_deltas, *(stream.weight for stream in self.streams)]
        self.floor, self.mask_deltas, *weights = from_state(state, now)
        self.streams = [s._replace(weight=w) for s, w in zip(self.streams, weights, strict=True)]

    @property
    def like(self) -> Tensor:
        """A tensor on its device, in its precision."""
        return self.log_transitions

    @property
    def words(self) -> list[str]:
        return [unit.name for unit in self.units if unit.name not in (SILENCE, PAUSE)]

    @property
    def neural_stream(self) -> int | None:
        return next((n for n, s in enumerate(self.streams) if s.network and s.weight), None)

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary({word: [word] for word in self.words})

    def _refusal(self, unknown: list[str]) -> str:
        listed = ", ".join(self.words[:30]) + ", ..." * (len(self.words) > 30)
        return f"unknown word {unknown[0]!r}; the model knows {listed}"

    def check_alignable(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        self.check_words(transcripts)

    def stream_mixtures(self) -> list[GaussianMixtures]:
        return [module for module in self.mixtures if isinstance(module, GaussianMixtures)]

    def by_stream(self, channels: Tensor) -> tuple[Tensor, ...]:
        """Divide the last dimension among the streams."""
        return channels.split([stream.n_channels for stream in self.streams], -1)

    def speller(self) -> Speller:
        spellings = {unit.name: [[(number, unit.states)]] for number, unit in enumerate(self.units)}
        listed = self.vocabulary.listed
        return lambda word: spellings[listed(word)[0]]

    def state_units(self) -> Tensor:
        """The unit that each state belongs to. Those of silence have the one past the last."""
        return units_of_states(self.units, self.n_states).to(self.log_transitions.device)

    @property
    def topology(self) -> HMMTopology:
        return HMMTopology(dict(self.units), self.log_transitions, self.state_units())

    def graph_of(self, grammar: Grammar | None) -> Graph:
        return self.graphs([grammar.arcs]) if grammar else self.word_loop()

    def with_pronunciations(self, pronunciations: Pronunciations | Pronouncer) -> "HMM":
        raise ValueError("a model of whole words takes no pronunciations")

    def word_loop(self) -> Graph:
        """Any number of words, with or without silence before, between and after them."""
        return self.graphs([word_loop((word,) for word in self.words)])

    def transcript_graphs(
        self, transcripts: Sequence[Sequence[str]], grammar: Grammar | None = None
    ) -> Graph:
        """For each transcript, the paths that spell it: those of the ``grammar``, if it has any."""
        self.check_words({f"transcript {i}": words for i, words in enumerate(transcripts)})
        arcs = grammar.arcs if grammar else []
        return self.graphs([spelling_out(arcs, w) or word_chain(w) for w in transcripts])

    def forward(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        needed: Tensor | None = None,
    ) -> Tensor:
        """The log likelihood of each frame in each state, ``(batch, frames, states)``."""
        return self.weighted(self.stream_scores(features, lengths, mask, needed))

    def stream_scores(
        self,
        features: Tensor,
        lengths: Tensor | None,
        mask: Tensor | None,
        needed: Tensor | None,
        only: Sequence[int] | None = None,
    ) -> dict[int, Tensor]:
        """The log likelihoods of each stream that has any weight, by its number."""
        options = {"floor": self.floor, "mask_deltas": self.mask_deltas, "needed": needed}
        return {
            number: self.mixtures[number](part, lengths, None if number else mask, **options)
            for number, part in enumerate(self.by_stream(features))
            if self.streams[number].weight and (only is None or number in only)
        }

    def weighted(self, stream_scores: Mapping[int, Tensor]) -> Tensor:
        (first, total), *others = ((self.streams[n].weight, s) for n, s in stream_scores.items())
        total = total if first == 1 else first * total
        for weight, scores in others:
            total = total.add(scores, alpha=weight)
        return total

    def _own(self, graph: Graph) -> Graph:
        """It may have been built by a copy of this model."""
        return graph._replace(log_transitions=self.log_transitions)

    def log_probability(
        self, scores: Tensor, lengths: Tensor, graph: Graph, penalty_scale: float = 1.0
    ) -> Tensor:
        """Forward-backward: the differentiable total over all of the graph's paths, ``(batch,)``.

        Scores that have been scaled need the word penalty scaled with them.
        """
        return self.decoder.log_probability(scores, lengths, self._own(graph), penalty_scale)

    def best_path(
        self, scores: Tensor, lengths: Tensor, graph: Graph, beam: float | None = None
    ) -> tuple[Tensor, Tensor]:
        """Viterbi: the best path's score ``(batch,)`` and nodes ``(batch, frames)``."""
        if beam is None:
            return self.decoder.best_path(scores, lengths, self._own(graph), exact=True)
        return beam_search(scores, lengths, self.decoder.trellis(self._own(graph)), beam)

    def align(self, scores: Tensor, lengths: Tensor, graph: Graph) -> Tensor:
        """The state of each frame on the best path, ``(batch, frames)``, or -1 for none."""
        return graph.states_at(self.best_path(scores, lengths, graph)[1])

    def decode(
        self, scores: Tensor, lengths: Tensor, graph: Graph | None = None
    ) -> list[list[Segment]]:
        """The words on the best path through ``graph``, which is the word loop by default."""
        graph = graph or self.word_loop()
        paths = self.best_path(scores, lengths, graph)[1].cpu().numpy()
        found = (words_along(path, graph, item) for item, path in enumerate(paths))
        return [[Segment(spoken.word, *spoken.frames) for spoken in item] for item in found]

    def rebuilt(self, **changes: Any) -> Self:
        """A model with these changes to the settings, and untrained streams."""
        other = type(self)(**self.settings | changes).to(self.log_transitions)
        other.decoder.beam = self.decoder.beam
        if "units" not in changes:
            other.take_topology(self)
        return other

    @torch.no_grad()
    def take_topology(self, other: "HMM") -> None:
        """The transitions and the tying of a model with the same units."""
        for name, tensor in [
            *other.named_parameters(recurse=False),
            *other.named_buffers(recurse=False),
        ]:
            getattr(self, name).copy_(tensor)

    def single_stream(self, index: int) -> "HMM":
        """A copy that takes only this stream's channels."""
        single = self.rebuilt(streams=[self.streams[index]._replace(weight=1.0)])
        single.mixtures[0].load_state_dict(self.mixtures[index].state_dict())
        return single

    def select(self, words: Sequence[str]) -> "HMM":
        """A copy that knows only ``words``."""
        self.check_words({"the selection": words})
        kept = [i for i, unit in enumerate(self.units) if unit.name in (SILENCE, PAUSE, *words)]
        states = sorted({state for i in kept for state in self.units[i].states})
        units = [
            Unit(self.units[i].name, tuple(map(states.index, self.units[i].states))) for i in kept
        ]
        selected = self.rebuilt(units=units)
        size = selected.log_transitions.shape[-1]
        weights = {name: value[states] for name, value in self.mixtures.state_dict().items()}
        selected.mixtures.load_state_dict(weights)
        selected.log_transitions.data = self.log_transitions.data[kept, :size, :size]
        return selected


def _stream(n_channels: int, n_mixtures: int, weight: float = 1.0, network: Any = None) -> Stream:
    """From the lists that a model file has in place of tuples."""
    shape = network and Shape._make(tuple(v) if isinstance(v, Sequence) else v for v in network)
    return Stream(n_channels, n_mixtures, weight, shape)
