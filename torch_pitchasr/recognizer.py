"""A recogniser: where one comes from, and its scores for each frame."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.denoisers import enhancer_for_waveform_models
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.dsp.submodule import on_host, with_every_parameter
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.frontends.copies import changed
from torch_pitchasr.io.htk_import import import_htk
from torch_pitchasr.io.modules import as_module, frontend_in
from torch_pitchasr.io.recognizers import read_recognizer, write_recognizer
from torch_pitchasr.pitch import PitchTrack
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.scoring import CTCScorer, Scorer
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.phrases import Heard
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.lexicon import Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.tokens import as_tokens
from torch_pitchasr.word_recognizer import WordRecognizer

PACKAGED_MODEL, ENGLISH_MODEL = ASSETS / "digits.safetensors", ASSETS / "english.safetensors"


class Recognizer(WordRecognizer):
    """Waveforms to words: a front end, an acoustic model and a grammar.

    Calling it gives differentiable scores. :meth:`transcribe`, :meth:`recognize`, :meth:`phrases`
    and :meth:`align` give words.
    """

    @property
    def _states(self) -> Scorer:
        if not isinstance(scorer := self._scorer, Scorer):
            raise ValueError(f"this needs one of our HMMs, and {self.hmm.name} is a CTC model")
        return scorer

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
        spot: bool = False,
        threshold: float | None = None,
    ) -> "Recognizer":
        """The packaged English model, :meth:`with_grammar`. With no grammar it only aligns."""
        return cls.load(ENGLISH_MODEL).with_grammar(
            words,
            grammar,
            pronunciations=pronunciations,
            reject=reject,
            spot=spot,
            threshold=threshold,
        )

    @classmethod
    def from_ctc(
        cls,
        model: Any,
        grammar: str | Path | None = None,
        *,
        words: Sequence[str] | Path | None = None,
        front: Enhancer | Frontend | str | Path | None = None,
        **listening: Any,
    ) -> "Recognizer":
        """A CTC model of transformers behind our enhancer. With no grammar it writes any words.

        Args:
            model: Its name on the Hugging Face hub, its folder, or the model itself.
            front: Another enhancer, or its file. ``Enhancer(strength=0)`` changes nothing.
            listening: As :meth:`with_grammar` takes them. With a grammar it rejects by default.
        """
        ctc = CTCModel(model)
        if front is None:
            front = enhancer_for_waveform_models(ctc.framing.sample_rate)
        front = as_module(front, "enhancer")
        listening.setdefault("reject", grammar is not None or words is not None)
        return cls(front.to(ctc.like.device), ctc).eval().with_grammar(words, grammar, **listening)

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
        self._states.check()
        write_recognizer(self, path, own_stages)

    def with_frontend(
        self, name: str | Path | Frontend | None = None, **settings: Any
    ) -> "Recognizer":
        """This HMM behind other settings, or behind another front end with the same features.

        That is a name, a module or its file. It can be another mask on the same log-mels, or match
        one stream of several: the packaged model takes `fbank`, `mfcc` and every mask on log-mels.
        """
        if isinstance(self.hmm, CTCModel):
            enhancer = copy.deepcopy(as_module(name or self.frontend, "enhancer"))
            for setting, value in settings.items():
                if setting not in enhancer.settings:
                    raise ValueError(f"the enhancer has no setting {setting!r}")
                setattr(enhancer, setting, value)
            return self.replaced(frontend=enhancer.to(self.device))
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
        """Log scores ``(batch, frames, states)``, and lengths in frames."""
        if isinstance(scorer := self._scorer, CTCScorer):
            return scorer(waveform, lengths)
        out = self.frontend(waveform, lengths, f0)
        scores = self.scores(out)
        return with_every_parameter(scores, self.hmm) if self.training else scores, out.lengths

    def scores(self, out: FrontendOutput, needed: Tensor | None = None) -> Tensor:
        """The state log likelihoods of a front end's output."""
        return self._states.scores(out, needed)[0]

    def best_path(self, waveform: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The best path's score, and its node of :attr:`graph` at each frame.

        It never waits for the host, so a CUDA graph can capture it.
        """
        with torch.no_grad():
            out = self.frontend(waveform, lengths)
            scores = self.scores(out, self.graph.uses(self.hmm.n_states))
            return self.hmm.best_path(scores, out.lengths, self.graph)

    @torch.no_grad()
    def decode(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]] | None = None
    ) -> list[list[Word]]:
        """The timed words in a front end's output. ``transcripts`` force an alignment."""
        if transcripts is not None:
            frames = self._states.for_search(out, None, None)
            return self.transcriber.forced(frames, list(map(as_tokens, transcripts)))
        if self.takes_one_path:
            return self.transcriber.words_in(
                self._states.for_search(out, self.graph, None), self.graph
            )
        frames = self._states.for_search(out, self._graphs.phrases, None)
        return [Heard(phrases) for phrases in self.finder().in_frames(frames)]

    def search(
        self, out: FrontendOutput, graph: Graph | None = None, beeps: Tensor | None = None
    ) -> list[tuple[list[Spoken], Any]]:
        """For each item, the words on its best path, and the evidence for each of them."""
        frames = self._states.for_search(out, graph or self.graph, beeps)
        return self.transcriber.search(frames, graph or self.graph, exact=graph is not None)
