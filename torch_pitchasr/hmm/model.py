"""The acoustic model: units, their transitions and their output distributions."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.hmm.graphs import Graph, GraphCompiler, stack_graphs
from torch_pitchasr.hmm.mixtures import GaussianMixtures
from torch_pitchasr.hmm.topology import PAUSE, SILENCE, Unit, initial_transitions
from torch_pitchasr.kernels.trellis import forward_score, viterbi


class Stream(NamedTuple):
    """A run of feature channels with mixtures of its own. Its log likelihood counts ``weight``."""

    n_channels: int
    n_mixtures: int
    weight: float = 1.0


class Segment(NamedTuple):
    """A word and the frames ``start <= t < end`` that it takes."""

    word: str
    start: int
    end: int


class HMM(nn.Module):
    """Whole-word hidden Markov models that can decode through a mask.

    Args:
        units: See :func:`~torch_pitchasr.hmm.topology.whole_word_units`.
        streams: They divide the feature channels in order. A mask applies to the first.
        floor: The least value of a static channel, which bounds the unreliable ones.
        mask_deltas: Weight each delta by its channel's mask, or else leave the deltas unmasked.
        word_penalty: Log probability that each word costs. Raise it against insertions.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        streams: Sequence[Stream],
        floor: float = 0.0,
        mask_deltas: bool = True,
        word_penalty: float = 0.0,
    ) -> None:
        super().__init__()
        self.units = [Unit(name, tuple(states)) for name, states in units]
        self.streams = [Stream(*stream) for stream in streams]
        self.floor = floor
        self.mask_deltas = mask_deltas
        self.word_penalty = word_penalty
        names = [unit.name for unit in self.units]
        if SILENCE not in names or len(set(names)) < len(names):
            raise ValueError(f"units need distinct names, and one of them must be {SILENCE}")
        self.n_states = 1 + max(max(unit.states) for unit in self.units)
        self.mixtures = nn.ModuleList(
            GaussianMixtures(self.n_states, s.n_mixtures, s.n_channels) for s in self.streams
        )
        self.log_transitions = nn.Parameter(initial_transitions(self.units))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that build this model again."""
        names = "units", "streams", "floor", "mask_deltas", "word_penalty"
        return {name: getattr(self, name) for name in names}

    @property
    def words(self) -> list[str]:
        return [unit.name for unit in self.units if unit.name not in (SILENCE, PAUSE)]

    def check_words(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        """Raise an error that names the first transcript with a word that has no model."""
        known = set(self.words)
        for name, words in transcripts.items():
            if unknown := [word for word in words if word not in known]:
                listed = ", ".join(self.words[:30]) + ", ..." * (len(known) > 30)
                raise ValueError(f"{name}: unknown word {unknown[0]!r}; the model knows {listed}")

    def stream_mixtures(self) -> list[GaussianMixtures]:
        return [module for module in self.mixtures if isinstance(module, GaussianMixtures)]

    def by_stream(self, channels: Tensor) -> tuple[Tensor, ...]:
        """Divide the last dimension among the streams."""
        return channels.split([stream.n_channels for stream in self.streams], -1)

    def word_loop(self) -> Graph:
        compiler = GraphCompiler(self.units, self.log_transitions)
        return compiler.word_loop().to(self.log_transitions.device)

    def transcript_graphs(self, transcripts: Sequence[Sequence[str]]) -> Graph:
        compiler = GraphCompiler(self.units, self.log_transitions)
        self.check_words({f"transcript {i}": words for i, words in enumerate(transcripts)})
        graphs = stack_graphs([compiler.transcript(words) for words in transcripts])
        return graphs.to(self.log_transitions.device)

    def forward(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        needed: Tensor | None = None,
    ) -> Tensor:
        """The log likelihood of each frame in each state, ``(batch, frames, states)``."""
        parts = self.by_stream(features)
        total = None
        for stream, mixtures, part in zip(self.streams, self.mixtures, parts, strict=True):
            scores = mixtures(
                part, lengths, mask, floor=self.floor, mask_deltas=self.mask_deltas, needed=needed
            )
            scores = scores if stream.weight == 1 else stream.weight * scores
            total, mask = scores if total is None else total + scores, None
        assert total is not None
        return total

    def log_probability(
        self, scores: Tensor, lengths: Tensor, graph: Graph, penalty_scale: float = 1.0
    ) -> Tensor:
        """Forward-backward: the differentiable total over all of the graph's paths, ``(batch,)``.

        Scores that have been scaled need the word penalty scaled with them.
        """
        trellis = graph.weighted(self.log_transitions, penalty_scale * self.word_penalty)
        return forward_score(scores, lengths, trellis)

    def best_path(self, scores: Tensor, lengths: Tensor, graph: Graph) -> tuple[Tensor, Tensor]:
        """Viterbi: the best path's score ``(batch,)`` and nodes ``(batch, frames)``."""
        return viterbi(scores, lengths, graph.weighted(self.log_transitions, self.word_penalty))

    def align(self, scores: Tensor, lengths: Tensor, graph: Graph) -> Tensor:
        """The state of each frame on the best path, ``(batch, frames)``, or -1 for none."""
        nodes = self.best_path(scores, lengths, graph)[1]
        states = graph.states.expand(len(nodes), -1).gather(1, nodes.clamp_min(0))
        return torch.where(nodes >= 0, states, -1)

    def decode(
        self, scores: Tensor, lengths: Tensor, graph: Graph | None = None
    ) -> list[list[Segment]]:
        """The words on the best path through ``graph``, which is the word loop by default."""
        graph = graph or self.word_loop()
        nodes = self.best_path(scores, lengths, graph)[1].cpu()
        units, instances = (
            part.cpu().expand(len(nodes), -1).gather(1, nodes.clamp_min(0))
            for part in (graph.units, graph.instances)
        )
        # A word that follows itself in the loop shows only as a step back to its first node.
        starts = torch.ones_like(nodes, dtype=torch.bool)
        starts[:, 1:] = (instances.diff() != 0) | (nodes.diff() < 0)
        results = []
        for path, unit_path, start_flags in zip(nodes, units.tolist(), starts, strict=True):
            length = int((path >= 0).sum())
            edges = [*start_flags[:length].nonzero().flatten().tolist(), length]
            spans = (Segment(self.units[unit_path[a]].name, a, b) for a, b in pairwise(edges))
            results.append([span for span in spans if span.word not in (SILENCE, PAUSE)])
        return results

    def _rebuilt(self, **changes: Any) -> "HMM":
        return HMM(**self.settings | changes).to(self.log_transitions)

    def single_stream(self, index: int) -> "HMM":
        """A copy that takes only this stream's channels."""
        single = self._rebuilt(streams=[self.streams[index]._replace(weight=1.0)])
        single.mixtures[0].load_state_dict(self.mixtures[index].state_dict())
        single.log_transitions.data.copy_(self.log_transitions.data)
        return single

    def select(self, words: Sequence[str]) -> "HMM":
        """A copy that knows only ``words``."""
        self.check_words({"the selection": words})
        kept = [i for i, unit in enumerate(self.units) if unit.name in (SILENCE, PAUSE, *words)]
        states = sorted({state for i in kept for state in self.units[i].states})
        units = [
            Unit(self.units[i].name, tuple(map(states.index, self.units[i].states))) for i in kept
        ]
        selected = self._rebuilt(units=units)
        size = selected.log_transitions.shape[-1]
        weights = {name: value[states] for name, value in self.mixtures.state_dict().items()}
        selected.mixtures.load_state_dict(weights)
        selected.log_transitions.data = self.log_transitions.data[kept, :size, :size]
        return selected
