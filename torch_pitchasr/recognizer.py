"""A front end and an HMM, saved and loaded as one."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr import frontends
from torch_pitchasr.dsp.boundary import as_float, check_batch, full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.frontends import Frontend, FrontendOutput
from torch_pitchasr.frontends.copies import changed, check_restorable
from torch_pitchasr.hmm.compensation import compensated_scores
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.pruning import pruned_scores
from torch_pitchasr.io.htk_models import read_htk_models
from torch_pitchasr.io.transcripts import Word
from torch_pitchasr.io.weights import load_weights, save_weights
from torch_pitchasr.pitch import PitchTrack

PACKAGED_MODEL = Path(__file__).parent / "assets" / "digits.safetensors"


class Recognizer(nn.Module):
    """Waveforms to words.

    Calling it gives differentiable state scores. :meth:`transcribe` and :meth:`recognize` check
    their input, resample it, move it to the model's device and decode it.

    Args:
        pmc: Parallel model combination: add each utterance's noise to the model's means.
        beam: When decoding, score exactly only the paths this near the best, in log likelihood.
    """

    def __init__(
        self, frontend: Frontend, hmm: HMM, pmc: bool = False, beam: float | None = None
    ) -> None:
        super().__init__()
        expected = sum(stream.n_channels for stream in hmm.streams)
        if frontend.n_features != expected:
            raise ValueError(
                f"{frontend.name} gives {frontend.n_features} features, the HMM takes {expected}"
            )
        if frontend.has_mask and frontend.marginalizes and frontend.floor is None:
            raise ValueError(
                "a decoder's mask needs a log spectrum and its deltas as the first stream"
            )
        if frontend.settings.append_mask:
            raise ValueError("an HMM takes the mask beside the features, not appended to them")
        if pmc and (
            frontend.has_mask
            or [s.kind for s in frontend.streams] not in (["mel"], ["mel cepstra"])
        ):
            raise ValueError("PMC needs fbank, or mfcc with mean_normalization=False")
        if beam is not None and not beam > 0:
            raise ValueError(f"the beam is a positive log likelihood, which {beam} is not")
        self.frontend = frontend
        self.hmm = hmm
        self.pmc = pmc
        self.beam = beam

    @property
    def sample_rate(self) -> int:
        return self.frontend.sample_rate

    @property
    def words(self) -> list[str]:
        return self.hmm.words

    @property
    def device(self) -> torch.device:
        return self.hmm.log_transitions.device

    @classmethod
    def load(
        cls, path: str | Path | None = None, *, frontend: Frontend | None = None
    ) -> "Recognizer":
        """A saved recogniser, or by default the packaged model of English digits.

        One that was saved with ``own_stages`` needs its ``frontend``, which takes the saved weights.
        """
        path = PACKAGED_MODEL if path is None else path
        tensors, settings, version = load_weights(path, "recognizer")
        try:
            if frontend is None:
                frontend = _saved_frontend(settings["frontend"], version)
            recognizer = cls(frontend, HMM(**settings["hmm"]), settings["pmc"], settings["beam"])
            recognizer.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path}: this release cannot build the model ({error})") from error
        return recognizer.eval()

    @classmethod
    def from_htk(
        cls, paths: Sequence[str | Path], frontend_name: str, **settings: Any
    ) -> "Recognizer":
        """HTK text models of log filter-bank energies and deltas, behind one of our front ends.

        Models of kind FBANK come from HTK's or ETSI's analysis, which has no level normalisation
        and no division by the root of the frame length; both are allowed for. Kind USER is taken to
        be trained on features that this front end wrote.
        """
        hmm, kind = read_htk_models(paths)
        if kind not in ("FBANK", "FBANK_D", "FBANK_D_A") and not kind.startswith("USER"):
            raise ValueError(
                f"{paths[-1]}: no front end here computes {kind}; masks need FBANK or USER"
            )
        if kind.startswith("FBANK"):
            settings = {"speech_level": None, "deltas": kind.count("_")} | settings
        front = frontends.frontend(frontend_name, **settings)
        hmm.floor = front.floor or 0.0
        if kind.startswith("FBANK"):
            statics = hmm.stream_mixtures()[0].means.data[
                ..., : front.n_features // (1 + kind.count("_"))
            ]
            statics.sub_(math.log(front.framing.frame_length) / 2).clamp_min_(hmm.floor)
        return cls(front, hmm).eval()

    def save(self, path: str | Path, *, own_stages: bool = False) -> None:
        """Write one safetensors file with every weight and setting, defaults included.

        A file holds no code. With ``own_stages`` it takes a front end with stages of your own all
        the same, and :meth:`load` must then be given one like it.
        """
        try:
            if not own_stages:
                check_restorable(self.frontend)
        except ValueError as error:
            raise ValueError(
                f"{path}: the front end could not be restored from a file, since {error}; "
                "save with own_stages=True, and load with frontend="
            ) from error
        parts = {
            "frontend": None if own_stages else self.frontend.describe(),
            "hmm": self.hmm.settings,
        }
        save_weights(
            path, "recognizer", self.state_dict(), parts | {"pmc": self.pmc, "beam": self.beam}
        )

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
        return Recognizer(other.to(hmm.log_transitions), hmm, self.pmc, self.beam).train(
            self.training
        )

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, f0: Tensor | PitchTrack | None = None
    ) -> tuple[Tensor, Tensor]:
        """State log likelihoods ``(batch, frames, states)``, and lengths in frames."""
        out = self.frontend(waveform, lengths, f0)
        return self.scores(out), out.lengths

    def scores(self, out: FrontendOutput, needed: Tensor | None = None) -> Tensor:
        """The state log likelihoods of a front end's output."""
        if self.pmc:
            basis = None if self.frontend.cepstra is None else self.frontend.cepstra.basis
            return compensated_scores(
                self.hmm, out.features, out.lengths, self.frontend.n_statics, basis
            )
        mask = out.mask if self.frontend.marginalizes else None
        if self.beam is not None and needed is None and not torch.is_grad_enabled():
            return pruned_scores(self.hmm, out.features, out.lengths, mask, self.beam)
        return self.hmm(out.features, out.lengths, mask, needed)

    def transcribe(
        self, waveform: Tensor, lengths: Tensor | None = None, sample_rate: int | None = None
    ) -> list[list[str]]:
        """The words in each item of ``(batch, samples)``. The rate defaults to the model's."""
        return [[w.word for w in words] for words in self.recognize(waveform, lengths, sample_rate)]

    @torch.no_grad()
    def recognize(
        self, waveform: Tensor, lengths: Tensor | None = None, sample_rate: int | None = None
    ) -> list[list[Word]]:
        """:meth:`transcribe`, with the time of each word."""
        sample_rate = sample_rate or self.sample_rate
        waveform, lengths = self._checked(waveform, lengths, sample_rate)
        with full_precision(waveform):
            waveform = resample(waveform, sample_rate, self.sample_rate, lengths)
        lengths = resampled_lengths(lengths, sample_rate, self.sample_rate)
        return self.decode(self.frontend(waveform, lengths))

    @torch.no_grad()
    def decode(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]] | None = None
    ) -> list[list[Word]]:
        """The timed words in a front end's output. ``transcripts`` force an alignment."""
        graph = None if transcripts is None else self.hmm.transcript_graphs(transcripts)
        needed = None if graph is None else graph.uses(self.hmm.n_states)
        scores = self.scores(out, needed)
        framing = self.frontend.framing
        hop = framing.hop_length / framing.sample_rate
        first = framing.frame_length / framing.sample_rate / 2 - hop / 2
        return [
            [Word(word, first + start * hop, first + end * hop) for word, start, end in segments]
            for segments in self.hmm.decode(scores, out.lengths, graph)
        ]

    def _checked(
        self, waveform: Tensor, lengths: Tensor | None, sample_rate: int
    ) -> tuple[Tensor, Tensor]:
        if sample_rate < 1000:
            raise ValueError(f"sample_rate is in hertz, and {sample_rate} is too low for speech")
        framing = Framing(sample_rate, self.frontend.framing.frame_duration)
        waveform = as_float(waveform)
        waveform, lengths = check_batch(
            waveform[None] if waveform.dim() == 1 else waveform, lengths, framing
        )
        if lengths is None:
            _warn_if_stereo(waveform)
        waveform = waveform.to(self.hmm.log_transitions)
        lengths = full_lengths(waveform, lengths)
        finite = zero_padding(waveform, lengths).isfinite().all(1).tolist()
        for item, length in enumerate(lengths.tolist()):
            if length < framing.frame_length:
                problem = "empty" if length <= 0 else f"shorter than one frame ({length} samples)"
                raise ValueError(f"item {item} is {problem}")
            if not finite[item]:
                raise ValueError(f"item {item} holds NaN or infinite samples")
        return waveform, lengths


def _saved_frontend(described: dict[str, Any] | None, version: int) -> Frontend:
    if described is None:
        raise ValueError("it has stages of your own; pass its front end as frontend=")
    if version == 1 and "tracker" in described:
        described = described | {"weights": "v1"}
    return frontends.frontend(**described)


def _warn_if_stereo(waveform: Tensor) -> None:
    if len(waveform) == 2 and torch.cosine_similarity(waveform[0], waveform[1], dim=0).abs() > 0.3:
        warnings.warn(
            "the two rows look like the channels of one recording, and are read as two recordings; "
            "pass waveform.mean(0, keepdim=True) for one, or lengths to confirm two",
            stacklevel=4,
        )
