"""A front end and an HMM, saved and loaded as one."""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import as_float, check_batch, full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.frontends import Frontend, FrontendOutput, frontend
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.io.weights import load_weights, save_weights
from torch_pitchasr.pitch import PitchTrack

PACKAGED_MODEL = Path(__file__).parent / "assets" / "digits.safetensors"


class Word(NamedTuple):
    word: str
    start: float
    """Seconds."""
    end: float


class Recognizer(nn.Module):
    """Waveforms to words.

    Calling it gives differentiable state scores. :meth:`transcribe` and :meth:`recognize` check
    their input, resample it, move it to the model's device and decode it.
    """

    def __init__(self, frontend: Frontend, hmm: HMM) -> None:
        super().__init__()
        expected = sum(stream.n_channels for stream in hmm.streams)
        if frontend.n_features != expected:
            raise ValueError(
                f"{frontend.name} gives {frontend.n_features} features, the HMM takes {expected}"
            )
        self.frontend = frontend
        self.hmm = hmm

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
    def load(cls, path: str | Path | None = None) -> "Recognizer":
        """A saved recogniser, or by default the packaged model of English digits."""
        path = PACKAGED_MODEL if path is None else path
        tensors, settings = load_weights(path, "recognizer")
        try:
            recognizer = cls(frontend(**settings["frontend"]), HMM(**settings["hmm"]))
            recognizer.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise ValueError(f"{path}: this release cannot build the model ({error})") from error
        return recognizer.eval()

    def save(self, path: str | Path) -> None:
        """Write one safetensors file with every weight and setting, defaults included."""
        front = {"name": self.frontend.name, **dataclasses.asdict(self.frontend.settings)}
        save_weights(path, "recognizer", self.state_dict(), {"frontend": front, "hmm": self.hmm.settings})

    def with_frontend(self, name: str, **settings: Any) -> "Recognizer":
        """The same HMM behind another front end that has the same features, such as another mask."""
        shared = {
            key: value
            for key, value in dataclasses.asdict(self.frontend.settings).items()
            if key in _FEATURE_SETTINGS
        }
        other = frontend(name, **shared | settings).to(self.device)
        return Recognizer(other, self.hmm).train(self.training)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, f0: Tensor | PitchTrack | None = None
    ) -> tuple[Tensor, Tensor]:
        """State log likelihoods ``(batch, frames, states)``, and lengths in frames."""
        out = self.frontend(waveform, lengths, f0)
        return self.hmm(out.features, out.lengths, out.mask), out.lengths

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
    def decode(self, out: FrontendOutput) -> list[list[Word]]:
        """The timed words in a front end's output."""
        scores = self.hmm(out.features, out.lengths, out.mask)
        framing = self.frontend.framing
        hop = framing.hop_length / framing.sample_rate
        first = framing.frame_length / framing.sample_rate / 2 - hop / 2
        return [
            [Word(word, first + start * hop, first + end * hop) for word, start, end in segments]
            for segments in self.hmm.decode(scores, out.lengths)
        ]

    def _checked(
        self, waveform: Tensor, lengths: Tensor | None, sample_rate: int
    ) -> tuple[Tensor, Tensor]:
        if sample_rate < 1000:
            raise ValueError(f"sample_rate is in hertz, and {sample_rate} is too low for speech")
        framing = Framing(sample_rate, self.frontend.framing.frame_duration)
        waveform = as_float(waveform)
        waveform = check_batch(waveform[None] if waveform.dim() == 1 else waveform, lengths, framing)
        if lengths is None:
            _warn_if_stereo(waveform)
        waveform = waveform.to(self.hmm.log_transitions)
        lengths = full_lengths(waveform, lengths)
        finite = zero_padding(waveform, lengths).isfinite().all(1).tolist()
        for item, length in enumerate(lengths.tolist()):
            if length > waveform.shape[1]:
                raise ValueError(f"item {item} has length {length}, but {waveform.shape[1]} samples")
            if length < framing.frame_length:
                problem = "empty" if length <= 0 else f"shorter than one frame ({length} samples)"
                raise ValueError(f"item {item} is {problem}")
            if not finite[item]:
                raise ValueError(f"item {item} holds NaN or infinite samples")
        return waveform, lengths


_FEATURE_SETTINGS = (
    "sample_rate",
    "frame_duration",
    "hop_duration",
    "speech_level",
    "n_mels",
    "f_min",
    "f_max",
)


def _warn_if_stereo(waveform: Tensor) -> None:
    if len(waveform) == 2 and torch.cosine_similarity(*waveform, dim=0).abs() > 0.3:
        warnings.warn(
            "the two rows look like the channels of one recording, and are read as two recordings; "
            "pass waveform.mean(0, keepdim=True) for one, or lengths to confirm two",
            stacklevel=4,
        )
