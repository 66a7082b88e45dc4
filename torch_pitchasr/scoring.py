"""Scores for each frame, from a front end and an acoustic model. It knows nothing of words."""

import dataclasses
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.blocks import pieces
from torch_pitchasr.dsp.conditioning import Conditioning
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.hmm.compensation import compensated_scores
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.pruning import pruned_scores, shortlisted_scores
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.graphs import Graph

_WORD_UNDER_BEEP = -5.0
"""Its log likelihood beside silence's: enough against insertions, and a word can go on through."""


@dataclasses.dataclass(frozen=True)
class Scorer:
    """``pmc`` and ``beam`` are a recogniser's. A beam prunes along the ``graph`` of its words."""

    frontend: Frontend
    hmm: HMM
    pmc: bool
    beam: float | None
    graph: Callable[[], Graph]

    @property
    def framing(self) -> Framing:
        return self.frontend.framing

    def check(self) -> None:
        front, expected = self.frontend, sum(stream.n_channels for stream in self.hmm.streams)
        if front.n_features != expected:
            raise ValueError(
                f"{front.name} gives {front.n_features} features, the HMM takes {expected}"
            )
        if front.has_mask and front.marginalizes and front.floor is None:
            raise ValueError("a decoder's mask needs a log spectrum and its deltas as first stream")
        if front.append_mask:
            raise ValueError("an HMM takes the mask beside the features, not appended to them")
        is_plain = [stream.kind for stream in front.streams] in (["mel"], ["mel cepstra"])
        if self.pmc and (front.has_mask or not is_plain):
            raise ValueError("PMC needs fbank, or mfcc with mean_normalization=False")
        if self.beam is not None and not self.beam > 0:
            raise ValueError(f"the beam is a positive log likelihood, which {self.beam} is not")

    def scores(self, out: FrontendOutput, needed: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Log likelihoods, and a neural stream's own, which cover all whatever is ``needed``."""
        hmm, mask = self.hmm, out.mask if self.frontend.marginalizes else None
        decoding, neural = not torch.is_grad_enabled(), hmm.neural_stream
        if self.pmc:
            basis = self.frontend.cepstral_basis
            return compensated_scores(hmm, *out[:2], self.frontend.n_statics, basis), None
        if decoding and self.beam and needed is None and neural is None:
            return pruned_scores(hmm, *out[:2], mask, self.beam, self.graph()), None
        if decoding and needed is not None and neural is not None:
            streams = shortlisted_scores(hmm, *out[:2], mask, needed)
        else:
            streams = hmm.stream_scores(*out[:2], mask, needed)
        return hmm.weighted(streams), None if neural is None else streams[neural]

    def heard(
        self, waveform: Tensor, lengths: Tensor | None
    ) -> tuple[FrontendOutput, Tensor | None]:
        """The front end's output, and the frames of any beep that no mask of its own hides."""
        out, conditioning = self.frontend(waveform, lengths), self.frontend.conditioning
        if out.mask is not None or not isinstance(conditioning, Conditioning):
            return out, None
        return out, conditioning.beeps(waveform, lengths)

    def for_search(self, out: FrontendOutput, graph: Graph | None, beeps: Tensor | None) -> Frames:
        """The scores of the graph's states, or of all, and the posteriors behind confidences."""
        hmm, needed = self.hmm, None
        if graph is None or graph.takes_any_speech:
            needed = out.lengths.new_ones(1, 1, hmm.n_states, dtype=torch.bool)
        elif hmm.neural_stream is not None:
            # Without a network, the evidence for a word needs the scores of all competing states.
            needed = graph.uses(hmm.n_states)
        units = graph or hmm.topology
        scores, neural = self.scores(out, needed)
        if beeps is not None:
            in_word = units.state_units < len(hmm.units)
            scores = torch.where(beeps[..., None], _WORD_UNDER_BEEP * in_word, scores)
        judged = (scores, units) if neural is None else (neural, units, 1.0)
        return Frames(scores, hmm.decoder.posteriors(*judged), out.lengths)

    def frames(self, waveform: Tensor, lengths: Tensor | None, graph: Graph | None) -> Frames:
        out, beeps = self.heard(waveform, lengths)
        return self.for_search(out, graph, beeps)


@dataclasses.dataclass(frozen=True)
class CTCScorer:
    """Someone's CTC model, behind an enhancer."""

    frontend: Enhancer
    hmm: CTCModel

    @property
    def framing(self) -> Framing:
        return self.hmm.framing

    def check(self) -> None:
        if not isinstance(self.frontend, Enhancer):
            raise ValueError("a CTC model takes audio, so its front end is an Enhancer")
        if self.frontend.sample_rate != self.framing.sample_rate:
            raise ValueError(f"{self.hmm.name} needs an enhancer at {self.framing.sample_rate} Hz")

    def __call__(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        lengths, least = full_lengths(waveform, lengths), self.frontend.framing.frame_length
        padded = pad(waveform, (0, max(0, least - waveform.shape[1])))
        return self.hmm(self.frontend(padded, lengths), lengths)

    def frames(self, waveform: Tensor, lengths: Tensor | None, _graph: Graph | None) -> Frames:
        scores, frames = self(waveform, lengths)
        return Frames(scores, self.hmm.decoder.posteriors(scores, self.hmm.topology), frames)


def blocks_of(scorer: Scorer | CTCScorer, samples: Tensor, graph: Graph | None) -> Iterator[Frames]:
    """The frames of one recording of any length, a block at a time."""
    if isinstance(scorer, Scorer):
        # A block holds no whole path through the graph, which pruning the scores would need.
        scorer = dataclasses.replace(scorer, beam=None)
    for piece, start, stop in pieces(samples, scorer.framing):
        yield scorer.frames(piece, None, graph).between(start, stop)
