"""Batched search of a graph over anyone's scores."""

import copy
import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.dsp.stage import Configured
from torch_pitchasr.kernels.trellis import (
    Trellis,
    beam_search,
    forward_score,
    viterbi,
    viterbi_runs_on_gpu,
)
from torch_pitchasr.search.builder import Topology
from torch_pitchasr.search.confidence import (
    UNCALIBRATED,
    confidences,
    unit_posteriors,
    word_evidence,
)
from torch_pitchasr.search.frames import Frames, Traced
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken, without_silent_ends, words_along
from torch_pitchasr.search.tokens import TokenSearch

_MOST_NODES_WITHOUT_BEAM, _MOST_NODES_ON_A_GPU = 2000, 50_000
_PAUSE_IN_ANY_SPEECH = 0.1
"""For each frame. It is just more than staying in a state of silence costs."""
_SHARE_WHEN_SPOTTING = 0.5
Judged = TypeVar("Judged", bound=Any)


class Hypothesis(NamedTuple):
    words: list[Spoken]
    """Each has its ``word``, ``frames``, ``tags``, ``confidence``, and ``spans`` of units."""
    score: float
    """The log score of their best path."""


class Decoder(Configured):
    """Finds the best words for ``(batch, frames, states)`` log scores in a graph, or in one each.

    Args:
        word_penalty: Log probability that each word costs. Raise it against insertions.
        repeat_penalty: What a word costs besides, where a grammar lets it repeat. A loop invites
            insertions, while a penalty that stops them would delete a command's optional words.
        acoustic_scale: Frames are not independent, so scores count this much beside a grammar's
            weights, and in a posterior.
        beam: On that scale. A graph of more than 2,000 nodes, or 50,000 for scores on a GPU, is
            searched on the host along the paths this near the best. Smaller ones, and with None
            all, are searched exactly.
        calibration: What turns the evidence for a word into its confidence.
        rejection_threshold: The confidence under which :meth:`accepted` gives no words.
        any_speech_penalty: On the acoustic scale, what each frame of ``<GARBAGE>`` costs beside the
            best state of speech. A word that fits its frames worse than this loses to it.

    >>> graph = pa.nn.GraphBuilder(pa.nn.CTCTopology("-ab"))(["public <said> = ab | ba | b;"])
    >>> scores = torch.tensor([[[0.1, 0.6, 0.3], [0.1, 0.1, 0.8]]]).log()
    >>> [found.words[0].word for found in Decoder()(scores, None, graph, n_best=2)[0]]
    ['ab', 'b']
    """

    def __init__(
        self,
        word_penalty: float = 0.0,
        repeat_penalty: float = 0.0,
        *,
        acoustic_scale: float = 1.0,
        beam: float | None = 40.0,
        calibration: Sequence[float] = UNCALIBRATED,
        rejection_threshold: float = 0.5,
        any_speech_penalty: float = 3.0,
    ) -> None:
        super().__init__()
        numbers = {"word_penalty": word_penalty, "repeat_penalty": repeat_penalty}
        numbers |= {"acoustic_scale": acoustic_scale, "rejection_threshold": rejection_threshold}
        numbers |= {"any_speech_penalty": any_speech_penalty}
        for name, value in [*numbers.items(), *(("calibration", each) for each in calibration)]:
            if not isinstance(value, Real) or not math.isfinite(value):
                raise ValueError(f"{name} must be a finite number, not {value!r}")
        if acoustic_scale <= 0 or not (beam is None or beam > 0):
            raise ValueError(f"acoustic_scale and beam are positive, not {acoustic_scale}, {beam}")
        if len(calibration) != len(UNCALIBRATED):
            raise ValueError(f"a calibration has {len(UNCALIBRATED)} weights")
        self.word_penalty, self.repeat_penalty = word_penalty, repeat_penalty
        self.acoustic_scale, self.beam = acoustic_scale, beam
        self.calibration, self.rejection_threshold = tuple(calibration), rejection_threshold
        self.any_speech_penalty = any_speech_penalty

    def forward(
        self, scores: Tensor, lengths: Tensor | None, graph: Graph, n_best: int = 1
    ) -> list[list[Hypothesis]]:
        """For each item, up to ``n_best`` different word sequences, or none if no path fits."""
        if n_best > 1:
            search = self.begin(graph, len(scores), n_best)
            search.step(scores, lengths)
            return search.end()
        totals, paths = self.best_path(scores, lengths, graph)
        posteriors = self.posteriors(scores, graph).cpu().numpy()
        found = zip(totals.tolist(), paths.cpu().numpy(), strict=True)
        return [
            [Hypothesis(self.read(path, graph, item, posteriors[item])[0], total)]
            if total > -math.inf
            else []
            for item, (total, path) in enumerate(found)
        ]

    def begin(self, graph: Graph, batch_size: int | None = None, n_best: int = 1) -> "Search":
        """A search that takes the scores as they come. It runs on the host."""
        return Search(self, graph, batch_size or len(graph.words), n_best)

    def best_path(
        self, scores: Tensor, lengths: Tensor | None, graph: Graph, exact: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The best score ``(batch,)`` and its nodes ``(batch, frames)``, with -1 in the padding.

        ``graph.states_at(nodes)`` gives their columns of the scores.
        """
        operands, beam = self._operands(scores, lengths, graph), self.beam_for(graph)
        fits_a_gpu = viterbi_runs_on_gpu(operands[0]) and graph.n_nodes <= _MOST_NODES_ON_A_GPU
        if exact or fits_a_gpu or beam == math.inf:
            return viterbi(*operands)
        return beam_search(*operands, beam)

    def traced(self, frames: Frames, graph: Graph, exact: bool = False) -> list[Traced]:
        """Each item's best path, on the host."""
        return frames.along(self.best_path(frames.scores, frames.lengths, graph, exact)[1])

    def log_probability(
        self,
        scores: Tensor,
        lengths: Tensor | None,
        graph: Graph,
        scale: float = 1.0,
        word_penalty: Tensor | None = None,
    ) -> Tensor:
        """The differentiable total over all of the graph's paths, ``(batch,)``.

        Scores that have been multiplied by ``scale`` need the penalties scaled with them.
        ``word_penalty`` takes the place of the decoder's, so that it can be learned.
        """
        return forward_score(*self._operands(scores, lengths, graph, scale, word_penalty))

    def trellis(
        self, graph: Graph, scale: float = 1.0, word_penalty: Tensor | None = None
    ) -> Trellis:
        penalty = scale * (self.word_penalty if word_penalty is None else word_penalty)
        grammar_scale, repeat_penalty = scale / self.acoustic_scale, scale * self.repeat_penalty
        return graph.weighted(graph.log_transitions, penalty, grammar_scale, repeat_penalty)

    def for_spotting(self) -> "Decoder":
        """Other talk costs less, so that a phrase takes only frames that fit it well."""
        spotting = copy.copy(self)
        vars(spotting)["any_speech_penalty"] = _SHARE_WHEN_SPOTTING * self.any_speech_penalty
        return spotting

    def beam_for(self, graph: Graph) -> float:
        if self.beam is None or graph.n_nodes <= _MOST_NODES_WITHOUT_BEAM:
            return math.inf
        return self.beam / self.acoustic_scale

    def _operands(
        self, scores: Tensor, lengths: Tensor | None, graph: Graph, *scaling: Any
    ) -> tuple[Tensor, Tensor, Trellis]:
        _check(scores, graph)
        trellis = self.trellis(graph.to(scores.device), *scaling)
        return self.emitted(scores, graph), full_lengths(scores, lengths), trellis

    def emitted(self, scores: Tensor, graph: Graph) -> Tensor:
        """The scores, with a column for any speech if the graph takes that. It may hold pauses."""
        if not graph.takes_any_speech:
            return scores
        is_silence = graph.state_units.to(scores.device) == len(graph.unit_names)
        penalties = torch.where(is_silence, _PAUSE_IN_ANY_SPEECH, self.any_speech_penalty)
        own = scores[..., : len(is_silence)]
        best = (own - penalties.to(own) / self.acoustic_scale).amax(-1, keepdim=True)
        return torch.cat([own, best], -1)

    def posteriors(
        self, scores: Tensor, graph: Graph | Topology, scale: float | None = None
    ) -> Tensor:
        """Of the graph's units and of silence at each frame, which confidences come from."""
        scaled = (self.acoustic_scale if scale is None else scale) * scores.detach().float()
        return unit_posteriors(scaled, graph.state_units.to(scores.device), len(graph.unit_names))

    def read(
        self,
        path: np.ndarray,
        graph: Graph,
        item: int,
        posteriors: np.ndarray,
        complete: bool = True,
    ) -> tuple[list[Spoken], np.ndarray]:
        """The words on one item's path with their confidences, and the evidence behind those."""
        words = words_along(path, graph, item, complete)
        words = [without_silent_ends(word, posteriors[:, -1]) for word in words]
        return self.judged(words, posteriors[: np.count_nonzero(path >= 0)])

    def judged(
        self, words: list[Spoken], posteriors: np.ndarray
    ) -> tuple[list[Spoken], np.ndarray]:
        evidence = word_evidence(posteriors, words)
        judged = zip(words, confidences(evidence, self.calibration), strict=True)
        return [word._replace(confidence=confidence) for word, confidence in judged], evidence

    def accepted(self, words: list[Judged], one_by_one: bool = False) -> list[Judged]:
        """All the words if their mean confidence reaches the threshold, and else none.

        Where any sequence is allowed, the doubtful ones can also be dropped ``one_by_one``.
        """
        threshold = self.rejection_threshold
        if not words or np.mean([word.confidence for word in words]) < threshold:
            return []
        return [word for word in words if word.confidence >= threshold or not one_by_one]


class Search:
    """A decoder's search of a batch of recordings that is under way."""

    def __init__(self, decoder: Decoder, graph: Graph, batch_size: int, n_best: int) -> None:
        if n_best < 1 or len(graph.words) not in (1, batch_size):
            raise ValueError(f"{batch_size} items need n_best from 1 up, and one graph or as many")
        self.decoder, self.graph = decoder, graph
        with torch.no_grad():
            self.tokens = TokenSearch(graph, decoder.trellis(graph), batch_size, n_best)
        self.posteriors: list[list[np.ndarray]] = [[] for _ in range(batch_size)]

    def step(
        self, scores: Tensor, lengths: Tensor | None = None, posteriors: Tensor | None = None
    ) -> None:
        """Take in the next frames, or the first ``lengths`` of them.

        ``posteriors`` are as :meth:`Decoder.posteriors` gives them, from better scores than these.
        """
        _check(scores, self.graph)
        if len(scores) != len(self.posteriors):
            raise ValueError(f"the search has {len(self.posteriors)} items, not {len(scores)}")
        if posteriors is None:
            posteriors = self.decoder.posteriors(scores, self.graph)
        counts, beam = full_lengths(scores, lengths).tolist(), self.decoder.beam_for(self.graph)
        self.tokens.advance(self.decoder.emitted(scores, self.graph), counts, beam)
        for own, frames, count in zip(self.posteriors, posteriors.cpu(), counts, strict=True):
            own.append(frames[:count].numpy())

    def partial(self) -> list[list[Hypothesis]]:
        """The best words so far, wherever in the graph they have led."""
        return self._hypotheses(complete=False)

    def end(self) -> list[list[Hypothesis]]:
        """What the decoder gives for all the frames so far. The search can still go on."""
        return self._hypotheses(complete=True)

    def reset(self, item: int) -> None:
        """Start a new recording in one row, while the others go on."""
        self.tokens.reset(item)
        self.posteriors[item].clear()

    def _hypotheses(self, complete: bool) -> list[list[Hypothesis]]:
        return [self._of_item(item, complete) for item in range(len(self.posteriors))]

    def _of_item(self, item: int, complete: bool) -> list[Hypothesis]:
        no_frames = np.zeros((0, len(self.graph.unit_names) + 1), np.float32)
        posteriors = np.concatenate([no_frames, *self.posteriors[item]])
        self.posteriors[item] = [posteriors]
        return [
            Hypothesis(self.decoder.read(path, self.graph, item, posteriors, complete)[0], total)
            for total, path in self.tokens.best_paths(item, complete)
        ]


def _check(scores: Tensor, graph: Graph) -> None:
    n_states = len(graph.state_units)
    if scores.dim() != 3 or scores.shape[2] < n_states:
        raise ValueError(f"scores must be (batch, frames, {n_states}), not {tuple(scores.shape)}")
    if len(graph.words) not in (1, scores.shape[0]):
        raise ValueError(f"there are {len(graph.words)} graphs for {scores.shape[0]} items")
