"""A front end, an HMM and a grammar, saved and loaded as one."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.dsp.blocks import needs_blocks
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.dsp.preparing import prepared_batch
from torch_pitchasr.dsp.submodule import Submodule, on_host, with_every_parameter
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.frontends.copies import changed
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.io.grammars import read_grammar, read_pronunciations
from torch_pitchasr.io.htk_import import import_htk
from torch_pitchasr.io.modules import frontend_in
from torch_pitchasr.io.recognizers import read_recognizer, write_recognizer
from torch_pitchasr.pitch import PitchTrack
from torch_pitchasr.scoring import Scorer
from torch_pitchasr.search.agreement import Alignment
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.grammar import Grammar
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.lexicon import Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.tokens import as_tokens, tokenize
from torch_pitchasr.transcriber import Transcriber

PACKAGED_MODEL, ENGLISH_MODEL = ASSETS / "digits.safetensors", ASSETS / "english.safetensors"


class Recognizer(Submodule):
    """Waveforms to words.

    Calling it gives differentiable state scores. :meth:`transcribe`, :meth:`recognize` and
    :meth:`align` check their input, resample it, move it to the model's device and decode it.

    Args:
        pmc: Parallel model combination: add each utterance's noise to the model's means.
        beam: When decoding, score exactly only the paths this near the best, in log likelihood.
        grammar: Set by :meth:`with_grammar`. The default is any sequence of the model's words.
        reject: Give no words for sounds that fit the grammar badly.
    """

    def __init__(
        self,
        frontend: Frontend,
        hmm: HMM,
        pmc: bool = False,
        beam: float | None = None,
        *,
        grammar: Grammar | None = None,
        reject: bool = False,
    ) -> None:
        super().__init__()
        self.frontend, self.hmm, self.pmc, self.beam = frontend, hmm, pmc, beam
        self.grammar, self.reject = grammar, reject
        self.tuning: Any = None
        """The report of the :func:`~torch_pitchasr.tune` that made it."""
        self._built: tuple[Any, Graph] | None = None
        self._scorer.check()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_built": None}

    @property
    def _scorer(self) -> Scorer:
        return Scorer(self.frontend, self.hmm, self.pmc, self.beam, lambda: self.graph)

    @property
    def transcriber(self) -> Transcriber:
        return Transcriber(self._scorer)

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
    def decoder(self) -> Decoder:
        return self.hmm.decoder

    @property
    def sample_rate(self) -> int:
        return self.frontend.sample_rate

    @property
    def words(self) -> list[str]:
        return self.hmm.words if self.grammar is None else self.grammar.words

    @property
    def device(self) -> torch.device:
        return self.hmm.log_transitions.device

    @property
    def _graph_depends_on(self) -> tuple[Any, ...]:
        return self.hmm, id(self.hmm.log_transitions), self.grammar, self.device

    @property
    def graph(self) -> Graph:
        """What it decodes with, built once."""
        if self._built is None or self._built[0] != self._graph_depends_on:
            with torch.inference_mode(False):
                self._built = self._graph_depends_on, self.hmm.graph_of(self.grammar)
        return self._built[1]

    @classmethod
    @on_host
    def load(
        cls, path: str | Path | None = None, *, frontend: Frontend | None = None
    ) -> "Recognizer":
        """A saved recogniser, or by default the packaged model of English digits.

        One that was saved with ``own_stages`` needs its ``frontend``, which takes the weights.
        """
        return read_recognizer(cls, PACKAGED_MODEL if path is None else path, frontend).eval()

    @classmethod
    @on_host
    def english(
        cls,
        words: Sequence[str] | Path | None = None,
        grammar: str | Path | None = None,
        *,
        pronunciations: Pronunciations | Pronouncer | str | Path | None = None,
        reject: bool = True,
    ) -> "Recognizer":
        """The packaged English model, :meth:`with_grammar`. With no grammar it only aligns."""
        return cls.load(ENGLISH_MODEL).with_grammar(
            words, grammar, pronunciations=pronunciations, reject=reject
        )

    @classmethod
    def from_htk(
        cls, paths: Sequence[str | Path], frontend_name: str, **settings: Any
    ) -> "Recognizer":
        """HTK text models of log filter-bank energies and deltas, behind one of our front ends.

        Models of kind FBANK are moved to our scale. Kind USER is taken to be trained on features
        that this front end wrote.
        """
        return cls(*import_htk(paths, frontend_name, settings)).eval()

    def save(self, path: str | Path, *, own_stages: bool = False) -> None:
        """Write one safetensors file with every weight and setting, defaults included.

        A file holds no code. With ``own_stages`` it takes a front end with stages of your own all
        the same, and :meth:`load` must then be given one like it.
        """
        write_recognizer(self, path, own_stages)

    def replaced(self, **parts: Any) -> "Recognizer":
        """A recogniser that shares all but these of its arguments."""
        names = "frontend", "hmm", "pmc", "beam", "grammar", "reject"
        own = {name: getattr(self, name) for name in names}
        return Recognizer(**own | parts).train(self.training)

    def with_grammar(
        self,
        words: Sequence[str] | Path | None = None,
        grammar: str | Path | None = None,
        *,
        pronunciations: Pronunciations | Pronouncer | str | Path | None = None,
        reject: bool | None = None,
    ) -> "Recognizer":
        """This model listening for any sequence of ``words``, or for a JSGF ``grammar``.

        Args:
            grammar: A file, or the text itself.
            pronunciations: For a model of phones: more of them, as a mapping or a lexicon file, or
                what :func:`~torch_pitchasr.train_pronouncer` made, to guess them.
        """
        hmm = self.hmm
        if pronunciations is not None:
            hmm = hmm.with_pronunciations(read_pronunciations(pronunciations))
        chosen, name = read_grammar(words, grammar)
        other = self.replaced(
            hmm=hmm,
            grammar=chosen or self.grammar,
            reject=self.reject if reject is None else reject,
        )
        if chosen is not None:
            hmm.check_words({name: chosen.words})
            try:
                _ = other.graph
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from error
        return other

    def with_frontend(
        self, name: str | Path | Frontend | None = None, **settings: Any
    ) -> "Recognizer":
        """This HMM behind other settings, or behind another front end with the same features.

        That is a name, a module or its file. It can be another mask on the same log-mels, or match
        one stream of several: the packaged model takes `fbank`, `mfcc` and every mask on log-mels.
        """
        given, own = frontend_in(name), self.frontend
        other = changed(own, name, settings) if given is None else changed(given, None, settings)  # type: ignore[arg-type]
        hmm, fits = self.hmm, other.streams == own.streams
        if not fits and len(other.streams) == 1 and other.streams[0] in own.streams:
            hmm, fits = hmm.single_stream(own.streams.index(other.streams[0])), True
        if not fits or (given is not None and given.framing != own.framing):
            raise ValueError(f"a {own.name} model cannot take these {other.name} features")
        return self.replaced(frontend=other.to(hmm.log_transitions), hmm=hmm)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, f0: Tensor | PitchTrack | None = None
    ) -> tuple[Tensor, Tensor]:
        """State log likelihoods ``(batch, frames, states)``, and lengths in frames."""
        out = self.frontend(waveform, lengths, f0)
        scores = self.scores(out)
        return with_every_parameter(scores, self.hmm) if self.training else scores, out.lengths

    def scores(self, out: FrontendOutput, needed: Tensor | None = None) -> Tensor:
        """The state log likelihoods of a front end's output."""
        return self._scorer.scores(out, needed)[0]

    def best_path(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best path's score, and its node of :attr:`graph` at each frame.

        It never waits for the host, so a CUDA graph can capture it.
        """
        with torch.no_grad():
            out = self.frontend(waveform, lengths)
            scores = self.scores(out, self.graph.uses(self.hmm.n_states))
            return self.hmm.best_path(scores, out.lengths, self.graph)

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
        """:meth:`recognize` without its checks. An item over a minute is scored in blocks."""
        transcriber = self.transcriber
        if needs_blocks(waveform, self.frontend.framing, self):
            items = (item[:length] for item, length in zip(waveform, lengths.tolist(), strict=True))
            return self._accepted([transcriber.words_in_blocks(item, self.graph) for item in items])
        frames = self._scorer.frames(waveform, lengths, self.graph)
        return self._accepted(transcriber.words_in(frames, self.graph))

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

    @torch.no_grad()
    def decode(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]] | None = None
    ) -> list[list[Word]]:
        """The timed words in a front end's output. ``transcripts`` force an alignment."""
        if transcripts is not None:
            frames = self._scorer.for_search(out, None, None)
            return self.transcriber.forced(frames, list(map(as_tokens, transcripts)))
        frames = self._scorer.for_search(out, self.graph, None)
        return self._accepted(self.transcriber.words_in(frames, self.graph))

    def search(
        self, out: FrontendOutput, graph: Graph | None = None, beeps: Tensor | None = None
    ) -> list[tuple[list[Spoken], Any]]:
        """For each item, the words on its best path, and the evidence for each of them."""
        frames = self._scorer.for_search(out, graph or self.graph, beeps)
        return self.transcriber.search(frames, graph or self.graph, exact=graph is not None)

    def _accepted(self, found: list[list[Word]]) -> list[list[Word]]:
        one_by_one = self.grammar is None or self.grammar.is_loop
        return [self.decoder.accepted(w, one_by_one) for w in found] if self.reject else found

    def _prepared(
        self, waveform: Tensor, lengths: Tensor | None, rate: int | None
    ) -> tuple[Tensor, Tensor]:
        return prepared_batch(
            waveform, lengths, rate, self.frontend.framing, self.hmm.log_transitions
        )
