"""What a recogniser does with any acoustic model: words, phrases and alignments."""

import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.blocks import needs_blocks
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.preparing import prepared_batch
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.io.grammars import read_grammar, read_pronunciations
from torch_pitchasr.phrase_finder import PhraseFinder
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.scoring import CTCScorer, Scorer
from torch_pitchasr.search.agreement import Alignment
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.grammar import Grammar
from torch_pitchasr.search.grammar_graphs import GrammarGraphs
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.phrases import Heard, Phrase
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.lexicon import Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.tokens import as_tokens, tokenize
from torch_pitchasr.transcriber import Transcriber


@functools.cache
def _detector(sample_rate: int, device: torch.device, dtype: torch.dtype) -> SpeechDetector:
    with torch.inference_mode(False):
        return SpeechDetector(sample_rate).to(device, dtype).eval()


class WordRecognizer(Submodule):
    """Its methods check their input, resample it, move it to the model's device and decode it.

    Args:
        pmc: Parallel model combination: add each utterance's noise to the model's means.
        beam: When decoding, score exactly only the paths this near the best, in log likelihood.
        grammar: Set by :meth:`with_grammar`. The default is any sequence of the model's words.
        reject: Give nothing for sounds that fit the grammar badly.
        spot: Find the grammar's phrases inside other talk too.
    """

    def __init__(
        self,
        frontend: Any,
        hmm: Any,
        pmc: bool = False,
        beam: float | None = None,
        *,
        grammar: Grammar | None = None,
        reject: bool = False,
        spot: bool = False,
    ) -> None:
        super().__init__()
        if spot and grammar is None:
            raise ValueError("say what to spot: give words or a grammar (--words, --grammar)")
        self.frontend, self.hmm, self.pmc, self.beam = frontend, hmm, pmc, beam
        self.grammar, self.reject, self.spot = grammar, reject, spot
        self.tuning: Any = None
        """The report of the :func:`~torch_pitchasr.tune` that made it."""
        self._built: tuple[Any, GrammarGraphs] | None = None
        self._scorer.check()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": None}

    @property
    def _scorer(self) -> Scorer | CTCScorer:
        if isinstance(self.hmm, CTCModel):
            return CTCScorer(self.frontend, self.hmm)
        return Scorer(self.frontend, self.hmm, self.pmc, self.beam, lambda: self.graph)

    @property
    def _graphs(self) -> GrammarGraphs:
        weights = id(getattr(self.hmm, "log_transitions", None))
        depends_on = self.hmm, weights, self.grammar, self.reject, self.spot, self.device
        if self._built is None or self._built[0] != depends_on:
            self._built = depends_on, GrammarGraphs(self.hmm, self.grammar, self.reject, self.spot)
        return self._built[1]

    @property
    def graph(self) -> Graph:
        """Of one path through its grammar, built once."""
        return self._graphs.whole

    @property
    def decoder(self) -> Decoder:
        return self.hmm.decoder

    @property
    def framing(self) -> Framing:
        return self._scorer.framing

    @property
    def sample_rate(self) -> int:
        return self.frontend.sample_rate

    @property
    def device(self) -> torch.device:
        return self.hmm.like.device

    @property
    def words(self) -> list[str]:
        return self.hmm.words if self.grammar is None else self.grammar.words

    @property
    def pronouncer(self) -> Pronouncer | None:
        """What guesses the pronunciations that the lexicon lacks."""
        return self.hmm.vocabulary.pronouncer

    @property
    def guessed(self) -> dict[str, list[str]]:
        """The pronunciations that it has guessed for the words of its grammar."""
        arcs = self.graph.words[0] if self.grammar else ()
        return self.hmm.vocabulary.guessed(arc.said for arc in arcs)

    @property
    def transcriber(self) -> Transcriber:
        return Transcriber(self._scorer)

    def finder(self, n_best: int = 1) -> PhraseFinder:
        if n_best < 1:
            raise ValueError(f"n_best counts the best reading too, so it cannot be {n_best}")
        detector = functools.partial(_detector, self.sample_rate, self.device, self.hmm.like.dtype)
        return PhraseFinder(self.transcriber, self._graphs, detector, n_best)

    @property
    def takes_one_path(self) -> bool:
        """Whether a recording of any length is one sequence of words, and not some phrases."""
        return self._graphs.is_loop and not self.reject and not self._graphs.is_free

    def replaced(self, **parts: Any) -> Self:
        """A recogniser that shares all but these of its arguments."""
        names = "frontend", "hmm", "pmc", "beam", "grammar", "reject", "spot"
        own = {name: getattr(self, name) for name in names}
        return type(self)(**own | parts).train(self.training)

    def with_grammar(
        self,
        words: Sequence[str] | Path | None = None,
        grammar: str | Path | None = None,
        *,
        pronunciations: Pronunciations | Pronouncer | str | Path | None = None,
        reject: bool | None = None,
        spot: bool | None = None,
        threshold: float | None = None,
    ) -> Self:
        """This model listening for any sequence of ``words``, or for a JSGF ``grammar``.

        Args:
            grammar: A file, or the text itself.
            pronunciations: For a model of phones: more of them, as a mapping or a lexicon file, or
                what :func:`~torch_pitchasr.train_pronouncer` made, to guess them.
            threshold: The confidence that a phrase needs. More refuses more, right and wrong.
        """
        hmm = self.hmm
        if pronunciations is not None:
            hmm = hmm.with_pronunciations(read_pronunciations(pronunciations))
        if threshold is not None:
            hmm = hmm.with_threshold(threshold)
        chosen, name = read_grammar(words, grammar)
        if reject is None:
            reject = self.reject or bool(spot) or threshold is not None
        spot = self.spot if spot is None else spot
        other = self.replaced(hmm=hmm, grammar=chosen or self.grammar, reject=reject, spot=spot)
        if chosen is not None:
            hmm.check_words({name: chosen.words})
            try:
                _ = other.graph
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from error
        return other

    def transcribe(
        self, waveform: Tensor, lengths: Tensor | None = None, sample_rate: int | None = None
    ) -> list[list[str]]:
        """The words in each item of ``(batch, samples)``. The rate defaults to the model's."""
        return [[w.word for w in words] for words in self.recognize(waveform, lengths, sample_rate)]

    @torch.no_grad()
    def recognize(
        self, waveform: Tensor, lengths: Tensor | None = None, sample_rate: int | None = None
    ) -> list[list[Word]]:
        """:meth:`transcribe`, with the time, the confidence and the tags of each word."""
        return self.hear(*self._prepared(waveform, lengths, sample_rate))

    def hear(self, waveform: Tensor, lengths: Tensor) -> list[list[Word]]:
        """:meth:`recognize` without its checks."""
        if not self.takes_one_path:
            return [Heard(phrases) for phrases in self.finder()(waveform, lengths)]
        if needs_blocks(waveform, self.framing, self):
            items = (item[:length] for item, length in zip(waveform, lengths.tolist(), strict=True))
            return [self.transcriber.words_in_blocks(item, self.graph) for item in items]
        frames = self._scorer.frames(waveform, lengths, self.graph)
        return self.transcriber.words_in(frames, self.graph)

    @torch.no_grad()
    def phrases(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        sample_rate: int | None = None,
        *,
        n_best: int = 3,
    ) -> list[list[Phrase]]:
        """Every phrase in each item, of any length, with up to ``n_best - 1`` alternatives."""
        return self.finder(n_best)(*self._prepared(waveform, lengths, sample_rate))

    @torch.no_grad()
    def align(
        self,
        waveform: Tensor,
        transcripts: Sequence[str | Sequence[str]],
        lengths: Tensor | None = None,
        sample_rate: int | None = None,
        *,
        exact: bool = False,
    ) -> list[Alignment]:
        """The times of the words and phones of each item's transcript, in audio of any length.

        Text that was not said is marked and speech without text is left out, unless the transcripts
        are ``exact``.
        """
        waveform, lengths = self._prepared(waveform, lengths, sample_rate)
        if isinstance(transcripts, str) or len(transcripts) != len(waveform):
            raise ValueError(f"give a list with a transcript for each of the {len(waveform)} items")
        tokens, found = list(map(tokenize, transcripts)), []
        for item, own in enumerate(self.transcriber.aligned(waveform, lengths, tokens, exact)):
            if own is None:
                raise ValueError(
                    f"item {item} is too short for the {len(tokens[item])} words of its transcript"
                )
            if own.complaint:
                logging.getLogger("torch_pitchasr").warning("item %d: %s", item, own.complaint)
            found.append(own)
        return found

    def fit_transcripts(
        self, waveform: Tensor, lengths: Tensor, transcripts: Sequence[Sequence[str]]
    ) -> list[list[Word]]:
        """An exact :meth:`align` without its checks. An item that is too short has no words."""
        found = self.transcriber.aligned(waveform, lengths, list(map(as_tokens, transcripts)), True)
        return [words or [] for words in found]

    def _prepared(
        self, waveform: Tensor, lengths: Tensor | None, rate: int | None
    ) -> tuple[Tensor, Tensor]:
        return prepared_batch(waveform, lengths, rate, self.frontend.framing, self.hmm.like)
