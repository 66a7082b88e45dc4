"""What all front ends share: settings, signal conditioning, pitch and the shape of the result."""

from dataclasses import asdict, dataclass
from typing import ClassVar, NamedTuple


from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import check_batch, full_precision
from torch_pitchasr.dsp.filters import OffsetFilter, PreEmphasis
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import FULL_SCALE, LevelNormalization
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.masks.snr import oracle_mask
from torch_pitchasr.noise.vad import Activity
from torch_pitchasr.pitch import DEFAULT_TRACKER, pitch_tracker
from torch_pitchasr.pitch.track import PitchTrack, adopt_track


@dataclass(frozen=True, kw_only=True)
class Settings:
    sample_rate: int = 8000
    frame_duration: float = 0.032
    hop_duration: float = 0.010
    speech_level: float | None = 30.0
    """The level that speech is brought to, in dB on the 16-bit scale. None keeps the input's."""
    learnable: bool = False
    """Make thresholds, slopes and window positions parameters."""


@dataclass(frozen=True, kw_only=True)
class PitchSettings(Settings):
    tracker: str = DEFAULT_TRACKER
    """The pitch tracker that runs when no F0 is passed in."""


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


class Signal(NamedTuple):
    """A batch after filtering and level normalisation."""

    waveform: Tensor
    gain: Tensor
    """``(batch, 1)``: what the input was multiplied by."""
    lengths: Tensor
    """``(batch,)`` in frames."""
    audible: Tensor
    """``(batch, frames)``: false in padding and digital silence."""


class Frontend(nn.Module):
    """Waveforms to features. Build one with :func:`torch_pitchasr.frontend`."""

    settings_class: ClassVar[type[Settings]] = Settings
    pitch_shapes_features: ClassVar[bool] = False
    """Whether the features depend on the pitch, and not only the mask."""

    name = ""
    n_features: int
    floor: float | None = None
    """The least value of the static features, if they form a spectrum that a mask can cover."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.sample_rate = settings.sample_rate
        self.framing = Framing(settings.sample_rate, settings.frame_duration, settings.hop_duration)
        self.remove_offset = OffsetFilter(settings.sample_rate)
        self.pre_emphasize = PreEmphasis()
        self.level = LevelNormalization(self.framing, settings.speech_level)
        self.tracker = None
        if isinstance(settings, PitchSettings):
            self.tracker = pitch_tracker(settings.tracker, **asdict(self.framing))

    @property
    def stream_sizes(self) -> tuple[int, ...]:
        """How the features divide into the streams of an HMM."""
        return (self.n_features,)

    def extra_repr(self) -> str:
        return f"{self.name!r}, sample_rate={self.sample_rate}"

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, f0: Tensor | PitchTrack | None = None
    ) -> FrontendOutput:
        """Features of ``(batch, samples)`` floats in [-1, 1], with ``lengths`` in samples.

        ``f0`` replaces the front end's own tracker: ``(batch, frames)`` in hertz with 0 for
        unvoiced, or a :class:`PitchTrack` on any time grid. Front ends without pitch ignore it.
        """
        analysis = self.analyze(waveform, lengths, f0)
        return FrontendOutput(analysis.features, analysis.lengths, analysis.mask)

    def analyze(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        f0: Tensor | PitchTrack | None = None,
        masked: bool = True,
    ) -> Analysis:
        """``forward`` with the intermediate results. ``masked=False`` skips the mask's stages."""
        waveform = check_batch(waveform, lengths, self.framing)
        with full_precision(waveform):
            signal = self.condition(waveform, lengths)
            track = None
            if self.tracker is not None and (masked or self.pitch_shapes_features):
                if f0 is None:
                    track = self.tracker(waveform, lengths)
                else:
                    track = adopt_track(f0, self.framing, signal.lengths, waveform)
            analysis = self._analyze(signal, track, masked)
        frames = signal.lengths
        mask = None if analysis.mask is None else zero_padding(analysis.mask, frames)
        features = analysis.features if lengths is None else zero_padding(analysis.features, frames)
        return analysis._replace(features=features, mask=mask, track=track)

    def condition(self, waveform: Tensor, lengths: Tensor | None) -> Signal:
        centred = self.remove_offset(zero_padding(waveform, lengths))
        gain, audible = self.level(centred, lengths)
        frames = self.framing.frame_lengths(waveform, lengths)
        return Signal(self.pre_emphasize(centred).mul_(gain), gain, frames, audible)

    def channel_magnitudes(self, conditioned: Tensor) -> Tensor:
        """The plain magnitude in each channel that a mask covers, ``(batch, frames, channels)``."""
        raise NotImplementedError

    def oracle_mask(self, speech: Tensor, noise: Tensor, threshold: float = 0.0) -> Tensor:
        """The mask that knowing both parts of a mixture gives: an upper bound for estimates."""
        parts = (self.pre_emphasize(self.remove_offset(part)) for part in (speech, noise))
        return oracle_mask(*(self.channel_magnitudes(FULL_SCALE * p) for p in parts), threshold)

    def _analyze(self, signal: Signal, track: PitchTrack | None, masked: bool) -> Analysis:
        raise NotImplementedError
