"""What all front ends share: settings, signal conditioning, pitch and the shape of the result."""

from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import (
    FullPrecision,
    check_batch,
    check_scale,
    full_precision,
    like_input,
)
from torch_pitchasr.dsp.filters import OffsetFilter, PreEmphasis
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import FULL_SCALE, LevelNormalization
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.masks.snr import oracle_mask
from torch_pitchasr.noise.estimator import NoiseEstimator
from torch_pitchasr.noise.vad import Activity
from torch_pitchasr.pitch import DEFAULT_TRACKER, pitch_tracker
from torch_pitchasr.pitch.track import PitchTrack, adopt_track


@dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 8000
    frame_duration: float = 0.032
    hop_duration: float = 0.010
    speech_level: float | None = 40.0
    """The level that speech is brought to, in dB on the 16-bit scale. None keeps the input's."""
    learnable: bool = False
    """Make thresholds, slopes and window positions parameters."""
    append_mask: bool = False
    """Add the mask to the features as further channels, for a neural model."""


@dataclass(frozen=True, kw_only=True)
class PitchSettings(Settings):
    tracker: str = DEFAULT_TRACKER
    """The pitch tracker that runs when no F0 is passed in."""


@dataclass(frozen=True, kw_only=True)
class CausalSettings(PitchSettings):
    causal: bool = False
    """Use only the recent past and a short look-ahead, so that the front end can stream."""


class FrontendOutput(NamedTuple):
    features: Tensor
    """``(batch, frames, channels)``, zero in the padding."""
    lengths: Tensor
    """``(batch,)`` in frames."""
    mask: Tensor | None = None
    """``(batch, frames, static channels)`` in [0, 1], from the front ends that estimate one."""


class Analysis(NamedTuple):
    """A front end's output, and what it found on the way."""

    features: Tensor
    lengths: Tensor
    log_spectrum: Tensor
    mask: Tensor | None = None
    log_noise: Tensor | None = None
    track: PitchTrack | None = None
    activity: Activity | None = None

    @property
    def output(self) -> FrontendOutput:
        return FrontendOutput(self.features, self.lengths, self.mask)


class FeatureStream(NamedTuple):
    size: int
    kind: str
    """The same in all front ends that give these features for clean speech, whatever their mask."""


class Signal(NamedTuple):
    """A batch after filtering and level normalisation."""

    waveform: Tensor
    gain: Tensor
    """``(batch, 1)``: what the input was multiplied by.

    A causal signal has a gain for each frame, still to be applied, and is on the 16-bit scale.
    """
    lengths: Tensor
    """``(batch,)`` in frames."""
    audible: Tensor
    """``(batch, frames)``: false in padding and digital silence."""
    memory: int | None = None
    """Present when the analysis is causal."""


class Frontend(FullPrecision):
    """Waveforms to features. Build one with :func:`torch_pitchasr.frontend`."""

    settings_class: ClassVar[type[Settings]] = Settings
    has_mask: ClassVar[bool] = False
    marginalizes: ClassVar[bool] = True
    """Whether a decoder should apply the mask, or the features have had it applied already."""
    pitch_shapes_features: ClassVar[bool] = False
    mask_shapes_features: ClassVar[bool] = False

    name = ""
    n_features: int
    n_statics: int
    floor: float | None = None
    """The least value of the static features, if they form a spectrum that a mask can cover."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.sample_rate = settings.sample_rate
        self.framing = Framing(settings.sample_rate, settings.frame_duration, settings.hop_duration)
        causal = isinstance(settings, CausalSettings) and settings.causal
        if causal and settings.hop_duration != 0.010:
            raise ValueError("a causal front end has a hop of 10 ms")
        self.remove_offset = OffsetFilter(settings.sample_rate, causal)
        self.pre_emphasize = PreEmphasis()
        self.level = LevelNormalization(self.framing, settings.speech_level)
        self.tracker = None
        if isinstance(settings, PitchSettings):
            self.tracker = pitch_tracker(settings.tracker, **asdict(self.framing), causal=causal)
        self.memory = self.tracker.memory if self.tracker else None

    @property
    def look_ahead(self) -> int:
        """Frames past a frame that it depends on, when the front end is causal."""
        assert self.tracker is not None
        return self.tracker.look_ahead + NoiseEstimator.LOOK_AHEAD

    @property
    def streams(self) -> tuple[FeatureStream, ...]:
        """How the features divide into the streams of an HMM."""
        return (FeatureStream(self.n_features, self.name),)

    def describe(self) -> dict[str, Any]:
        """The arguments with which :func:`torch_pitchasr.frontend` builds this one again."""
        learned = {name: value.tolist() for name, value in self.tunables().items()}
        return {"name": self.name, **asdict(self.settings), **learned}

    def tunables(self) -> dict[str, nn.Parameter]:
        """The parameters that ``learnable=True`` made, by the name of their setting."""
        found = {}
        for path, parameter in self.named_parameters():
            names = path.replace(".", "_"), path.rpartition(".")[2]
            if name := next((name for name in names if hasattr(self.settings, name)), None):
                found[name] = parameter
        return found

    def extra_repr(self) -> str:
        return f"{self.name!r}, sample_rate={self.sample_rate}"

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        *,
        sample_rate: int | None = None,
        memory: int | None = None,
    ) -> FrontendOutput:
        """Features of ``(batch, samples)`` floats in [-1, 1], with ``lengths`` in samples.

        Args:
            f0: Replaces the front end's own tracker: ``(batch, frames)`` in hertz with 0 for
                unvoiced, or a :class:`PitchTrack` on any times. Front ends without pitch ignore it.
            sample_rate: The audio's, to have it checked against the front end's.
            memory: Passed by a :class:`~torch_pitchasr.Stream`.
        """
        samples = check_batch(waveform, lengths, self.framing, sample_rate)
        features, frames, mask = self.analyze(samples, lengths, f0, memory=memory).output
        return FrontendOutput(like_input(features, waveform), frames, mask)

    def analyze(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        *,
        masked: bool = True,
        memory: int | None = None,
    ) -> Analysis:
        """``forward`` with the intermediate results. ``masked=False`` takes the speech as clean."""
        waveform = check_batch(waveform, lengths, self.framing)
        if self.settings.speech_level is None:
            check_scale(zero_padding(waveform, lengths))
        masked, memory, track = masked or self.settings.append_mask, memory or self.memory, None
        with full_precision(waveform):
            signal = self.condition(waveform, lengths, memory)
            if self.tracker is not None and (masked or self.pitch_shapes_features):
                if f0 is None:
                    track = self.tracker(waveform, lengths, memory=memory)
                else:
                    track = adopt_track(f0, self.framing, signal.lengths, waveform)
            analysis = self._analyze(signal, track, masked)
        frames = None if lengths is None else signal.lengths
        features = zero_padding(analysis.features, frames)
        mask = None if analysis.mask is None else zero_padding(analysis.mask, frames)
        if self.settings.append_mask and mask is not None:
            features = torch.cat([features, mask], -1)
        return analysis._replace(features=features, mask=mask, track=track)

    def condition(
        self, waveform: Tensor, lengths: Tensor | None, memory: int | None = None
    ) -> Signal:
        centred = self.remove_offset(zero_padding(waveform, lengths))
        gain, (_, _, audible, _) = self.level(centred, lengths, memory)
        scaled = self.pre_emphasize(centred).mul_(gain if memory is None else FULL_SCALE)
        return Signal(scaled, gain, self.framing.frame_lengths(waveform, lengths), audible, memory)

    def channel_magnitudes(self, conditioned: Tensor) -> Tensor:
        """The plain magnitude in each channel that a mask covers, ``(batch, frames, channels)``."""
        raise NotImplementedError

    def plain_magnitudes(self, waveform: Tensor) -> Tensor:
        """:meth:`channel_magnitudes` of a waveform at its own level."""
        return self.channel_magnitudes(self.pre_emphasize(self.remove_offset(waveform)))

    def oracle_mask(self, speech: Tensor, noise: Tensor, threshold: float = 0.0) -> Tensor:
        """The mask that knowing both parts of a mixture gives: an upper bound for estimates."""
        speech, noise = (self.plain_magnitudes(FULL_SCALE * part) for part in (speech, noise))
        return oracle_mask(speech, noise, threshold)

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        raise NotImplementedError
