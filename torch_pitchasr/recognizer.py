"""A front end, an HMM and a grammar, saved and loaded as one."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import as_float, check_batch, full_precision
from torch_pitchasr.dsp.conditioning import Conditioning
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.frontends.copies import changed
from torch_pitchasr.hmm.alignment import WINDOW_SECONDS, align_in_windows, with_any_speech
from torch_pitchasr.hmm.compensation import compensated_scores
from torch_pitchasr.hmm.confidence import unit_posteriors, word_evidence
from torch_pitchasr.hmm.grammar import Grammar, word_chain
from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.hmm.lexicon import Pronunciations, spoken_words
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.paths import Spoken, words_along
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.hmm.pruning import pruned_scores, shortlisted_scores
from torch_pitchasr.hmm.words import Word, accepted, timed_words
from torch_pitchasr.io.grammars import read_grammar, read_lexicon
from torch_pitchasr.io.htk_import import import_htk
from torch_pitchasr.io.recognizers import read_recognizer, write_recognizer
from torch_pitchasr.pitch import PitchTrack

PACKAGED_MODEL, ENGLISH_MODEL = ASSETS / "digits.safetensors", ASSETS / "english.safetensors"
_MOST_NODES_IN_FULL = 2000
_SEARCH_BEAM = 40.0
"""Of a larger graph, in log likelihood times the acoustic scale."""
_WORD_UNDER_BEEP = -5.0
"""Its log likelihood beside silence's: enough against insertions, and a word can go on through."""


class Recognizer(nn.Module):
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
        expected = sum(stream.n_channels for stream in hmm.streams)
        if frontend.n_features != expected:
            raise ValueError(
                f"{frontend.name} gives {frontend.n_features} features, the HMM takes {expected}"
            )
        if frontend.has_mask and frontend.marginalizes and frontend.floor is None:
            raise ValueError("a decoder's mask needs a log spectrum and its deltas as first stream")
        if frontend.settings.append_mask:
            raise ValueError("an HMM takes the mask beside the features, not appended to them")
        if pmc and (
            frontend.has_mask
            or [s.kind for s in frontend.streams] not in (["mel"], ["mel cepstra"])
        ):
            raise ValueError("PMC needs fbank, or mfcc with mean_normalization=False")
        if beam is not None and not beam > 0:
            raise ValueError(f"the beam is a positive log likelihood, which {beam} is not")
        self.frontend, self.hmm, self.pmc, self.beam = frontend, hmm, pmc, beam
        self.grammar, self.reject = grammar, reject
        self.tuning: Any = None
        """The report of the :func:`~torch_pitchasr.tune` that made it."""
        self._built: tuple[Any, Graph] | None = None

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
    def graph(self) -> Graph:
        """What it decodes with, built once."""
        built_from = self.hmm, self.hmm.repeat_penalty, self.grammar, self.device
        if self._built is None or self._built[0] != built_from:
            if self.grammar is None and isinstance(self.hmm, PhoneHMM):
                raise ValueError(
                    "say what may be said: give words or a grammar (--words, --grammar)"
                )
            with torch.inference_mode(False):
                graph = (
                    self.hmm.graphs([self.grammar.arcs]) if self.grammar else self.hmm.word_loop()
                )
            self._built = built_from, graph
        return self._built[1]

    @classmethod
    def load(
        cls, path: str | Path | None = None, *, frontend: Frontend | None = None
    ) -> "Recognizer":
        """A saved recogniser, or by default the packaged model of English digits.

        One that was saved with ``own_stages`` needs its ``frontend``, which takes the weights.
        """
        return read_recognizer(cls, PACKAGED_MODEL if path is None else path, frontend).eval()

    @classmethod
    def english(
        cls,
        words: Sequence[str] | Path | None = None,
        grammar: str | Path | None = None,
        *,
        pronunciations: Pronunciations | str | Path | None = None,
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
        own = {
            name: getattr(self, name)
            for name in ("frontend", "hmm", "pmc", "beam", "grammar", "reject")
        }
        return Recognizer(**own | parts).train(self.training)

    def with_grammar(
        self,
        words: Sequence[str] | Path | None = None,
        grammar: str | Path | None = None,
        *,
        pronunciations: Pronunciations | str | Path | None = None,
        reject: bool | None = None,
    ) -> "Recognizer":
        """This model listening for any sequence of ``words``, or for a JSGF ``grammar``.

        Args:
            grammar: A file, or the text itself.
            pronunciations: For a model of phones: more of them, as a mapping or a lexicon file.
        """
        hmm = self.hmm
        if pronunciations is not None:
            if not isinstance(hmm, PhoneHMM):
                raise ValueError("a model of whole words takes no pronunciations")
            hmm = hmm.with_pronunciations(read_lexicon(pronunciations))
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

    def with_frontend(self, name: str | None = None, **settings: Any) -> "Recognizer":
        """This HMM behind other settings, or behind another front end with the same features.

        That can be another mask on the same log-mels, or a front end that matches one stream of
        several: the packaged model takes `fbank`, `mfcc` and every mask on log-mels.
        """
        other, hmm = changed(self.frontend, name, settings), self.hmm
        if other.streams != self.frontend.streams:
            if len(other.streams) > 1 or other.streams[0] not in self.frontend.streams:
                raise ValueError(
                    f"a {self.frontend.name} model cannot take these {other.name} features"
                )
            hmm = hmm.single_stream(self.frontend.streams.index(other.streams[0]))
        return self.replaced(frontend=other.to(hmm.log_transitions), hmm=hmm)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, f0: Tensor | PitchTrack | None = None
    ) -> tuple[Tensor, Tensor]:
        """State log likelihoods ``(batch, frames, states)``, and lengths in frames."""
        out = self.frontend(waveform, lengths, f0)
        return self.scores(out), out.lengths

    def scores(self, out: FrontendOutput, needed: Tensor | None = None) -> Tensor:
        """The state log likelihoods of a front end's output."""
        return self._scores(out, needed)[0]

    def _scores(self, out: FrontendOutput, needed: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Those, and a neural stream's own, which cover every state whatever is ``needed``."""
        hmm, mask = self.hmm, out.mask if self.frontend.marginalizes else None
        if self.pmc:
            basis = self.frontend.cepstra and self.frontend.cepstra.basis
            return compensated_scores(hmm, *out[:2], self.frontend.n_statics, basis), None
        if (
            self.beam
            and needed is None
            and hmm.neural_stream is None
            and not torch.is_grad_enabled()
        ):
            return pruned_scores(hmm, out.features, out.lengths, mask, self.beam, self.graph), None
        if hmm.neural_stream is None or needed is None or torch.is_grad_enabled():
            streams = hmm.stream_scores(out.features, out.lengths, mask, needed)
        else:
            streams = shortlisted_scores(hmm, out.features, out.lengths, mask, needed)
        return hmm.weighted(streams), streams.get(hmm.neural_stream)  # type: ignore[arg-type]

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
        """:meth:`recognize` without its checks."""
        out, conditioning = self.frontend(waveform, lengths), self.frontend.conditioning
        if out.mask is not None or not isinstance(conditioning, Conditioning):
            return self.decode(out)
        # With no mask to hide it, a beep would be taken for a word.
        return self._accepted(out, conditioning.beeps(waveform, lengths))

    @torch.no_grad()
    def align(
        self,
        waveform: Tensor,
        transcripts: Sequence[str | Sequence[str]],
        lengths: Tensor | None = None,
        sample_rate: int | None = None,
    ) -> list[list[Word]]:
        """The times of the words and phones of each item's transcript, in audio of any length."""
        waveform, lengths = self._prepared(waveform, lengths, sample_rate)
        if isinstance(transcripts, str) or len(transcripts) != len(waveform):
            raise ValueError(f"give a list with a transcript for each of the {len(waveform)} items")
        spoken = list(map(spoken_words, transcripts))
        aligned = self.fit_transcripts(waveform, lengths, spoken)
        for item, (found, words) in enumerate(zip(aligned, spoken, strict=True)):
            if len(found) != len(words):
                raise ValueError(
                    f"item {item} is too short for the {len(words)} words of its transcript"
                )
        return aligned

    def fit_transcripts(
        self, waveform: Tensor, lengths: Tensor, transcripts: Sequence[Sequence[str]]
    ) -> list[list[Word]]:
        """:meth:`align` without its checks. An item that is too short lacks some words or all."""
        if waveform.shape[1] <= WINDOW_SECONDS * self.sample_rate:
            return self.decode(self.frontend(waveform, lengths), transcripts)
        return [
            align_in_windows(self._align_window, item[:length], words, self.frontend.framing)
            for item, length, words in zip(waveform, lengths.tolist(), transcripts, strict=True)
        ]

    def check_alignable(self, transcripts: Mapping[str, Sequence[str]]) -> None:
        """A model of phones aligns any word, and one of whole words only its own."""
        if not isinstance(self.hmm, PhoneHMM):
            self.hmm.check_words(transcripts)

    def _align_window(self, samples: Tensor, words: Sequence[str], open_ended: bool) -> list[Word]:
        out = self.frontend(samples[None])
        return self._timed(self._forced(out, [words], open_ended))[0]

    @torch.no_grad()
    def decode(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]] | None = None
    ) -> list[list[Word]]:
        """The timed words in a front end's output. ``transcripts`` force an alignment."""
        if transcripts is not None:
            return self._timed(self._forced(out, transcripts))
        return self._accepted(out)

    def _accepted(self, out: FrontendOutput, beeps: Tensor | None = None) -> list[list[Word]]:
        found = self._timed(self.search(out, beeps=beeps))
        if not self.reject:
            return found
        one_by_one = self.grammar is None or self.grammar.is_loop
        return [accepted(words, self.hmm.rejection_threshold, one_by_one) for words in found]

    def search(
        self, out: FrontendOutput, graph: Graph | None = None, beeps: Tensor | None = None
    ) -> list[tuple[list[Spoken], Any]]:
        """For each item, the words on its best path, and the evidence for each of them."""
        hmm, forced, graph = self.hmm, graph is not None, graph or self.graph
        unknown = forced and bool((graph.states == hmm.n_states).any())
        # Without a network, the evidence for a word needs the scores of all its rivals.
        spare = hmm.neural_stream is not None and not unknown
        scores, neural = self._scores(out, graph.uses(hmm.n_states) if spare else None)
        if beeps is not None:
            in_word = hmm.state_units() < len(hmm.units)
            scores = torch.where(beeps[..., None], _WORD_UNDER_BEEP * in_word, scores)
        judged = hmm.acoustic_scale * scores if neural is None else neural
        posteriors = unit_posteriors(judged, hmm.state_units(), len(hmm.units)).cpu().numpy()
        large = not forced and graph.states.shape[1] > _MOST_NODES_IN_FULL
        beam = _SEARCH_BEAM / hmm.acoustic_scale if large else None
        _, paths = hmm.best_path(
            with_any_speech(scores) if unknown else scores, out.lengths, graph, beam
        )
        items = zip(words_along(paths, graph), posteriors, out.lengths.tolist(), strict=True)
        return [(words, word_evidence(frames[:length], words)) for words, frames, length in items]

    def _forced(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]], open_ended: bool = False
    ) -> list[tuple[list[Spoken], Any]]:
        self.check_alignable({f"transcript {i}": words for i, words in enumerate(transcripts)})
        return self.search(out, self.hmm.graphs(list(map(word_chain, transcripts)), open_ended))

    def _timed(self, found: list[tuple[list[Spoken], Any]]) -> list[list[Word]]:
        return [timed_words(*item, self.hmm, self.frontend.framing) for item in found]

    def _prepared(
        self, waveform: Tensor, lengths: Tensor | None, sample_rate: int | None
    ) -> tuple[Tensor, Tensor]:
        """The batch, checked, on the model's device and at its rate."""
        sample_rate = sample_rate or self.sample_rate
        if sample_rate < 1000:
            raise ValueError(f"sample_rate is in hertz, and {sample_rate} is too low for speech")
        framing = Framing(sample_rate, self.frontend.framing.frame_duration)
        waveform, on_host = (
            as_float(waveform),
            None if lengths is None else torch.as_tensor(lengths).cpu(),
        )
        waveform, lengths = check_batch(
            waveform[None] if waveform.dim() == 1 else waveform, on_host, framing
        )
        if lengths is None:
            _warn_if_stereo(waveform)
        finite = (
            zero_padding(waveform.isfinite().logical_not_(), lengths).any(1).logical_not_().tolist()
        )
        for item, length in enumerate(full_lengths(waveform, lengths).tolist()):
            if length < framing.frame_length:
                problem = "empty" if length <= 0 else f"shorter than one frame ({length} samples)"
                raise ValueError(f"item {item} is {problem}")
            if not finite[item]:
                raise ValueError(f"item {item} holds NaN or infinite samples")
        waveform = waveform.to(self.hmm.log_transitions)
        with full_precision(waveform):
            resampled = resample(waveform, sample_rate, self.sample_rate, lengths)
        return resampled, resampled_lengths(
            full_lengths(waveform, lengths), sample_rate, self.sample_rate
        )


def _warn_if_stereo(waveform: Tensor) -> None:
    if len(waveform) == 2 and torch.cosine_similarity(waveform[0], waveform[1], dim=0).abs() > 0.3:
        warnings.warn(
            "the two rows look like the channels of one recording, and are read as two recordings; "
            "pass waveform.mean(0, keepdim=True) for one, or lengths to confirm two",
            stacklevel=4,
        )
