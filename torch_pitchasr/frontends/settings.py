"""The settings of the named front ends. They come from users and files, so they are checked."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.level import FULL_SCALE
from torch_pitchasr.dsp.packaged import FOR_WHISPER, LATEST
from torch_pitchasr.masks.denoiser import ATTENUATION
from torch_pitchasr.pitch import DEFAULT_TRACKER

T = TypeVar("T")

_POSITIVE = ("sample_rate", "n_mels", "n_channels", "n_poles", "width_ms", "noise_context")
_NOT_NEGATIVE = ("deltas", "sift_ms", "guard", "attenuation", "strength")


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
    center: bool = False
    """Lay frame t around sample ``t * hop``, as ``torch.stft`` does."""

    @property
    def framing(self) -> Framing:
        return Framing(self.sample_rate, self.frame_duration, self.hop_duration, self.center)

    @property
    def is_causal(self) -> bool:
        return getattr(self, "causal", False)


@dataclass(frozen=True, kw_only=True)
class PitchSettings(Settings):
    tracker: str = DEFAULT_TRACKER
    """The pitch tracker that runs when no F0 is passed in."""
    weights: str = "v2"
    """Of the packaged networks. Those of release 0.1.0 are ``v1``."""


@dataclass(frozen=True, kw_only=True)
class CausalSettings(PitchSettings):
    causal: bool = False
    """Use only the recent past and a short look-ahead, so that the front end can stream."""

    def __post_init__(self) -> None:
        if self.causal and (self.hop_duration != 0.010 or self.center):
            raise ValueError(
                "a causal front end has a hop of 10 ms, and its frames are not centred"
            )


@dataclass(frozen=True, kw_only=True)
class MelSettings(Settings):
    n_mels: int = 23
    f_min: float = 64.0
    f_max: float | None = None
    """The top of the filter bank. None is half the sample rate."""
    n_cepstra: int | None = None
    """None keeps the log spectrum."""
    mean_normalization: bool = False
    rasta_pole: float | None = None
    """None leaves RASTA filtering out."""
    deltas: int = 1
    """0 for static features alone, 1 to add deltas, 2 to add accelerations too."""
    channel_gains: Tunable = 0.0
    """Decibels, to make up for a microphone."""
    warp: float = 1.0
    """The factor by which the voices' formants lie above the model's."""


@dataclass(frozen=True, kw_only=True)
class NoiseSettings:
    trust_edges: bool = False
    """Take the first and last 0.1 s for noise whatever they hold, as the papers do."""
    noise_context: float = 0.1
    """Seconds of known noise to average on a side."""
    guard: float = 0.04
    """Seconds beside the speech that are not taken for noise. The papers have none."""
    frication_threshold: float = 3.0
    """The SNR above 1.8 kHz, in dB, that makes a frame near voicing unvoiced speech."""
    snr_switch: float = 10.0
    """The utterance SNR, in dB, above which unvoiced speech is sought and tunnels only cap."""
    tunnel_bias: Tunable = 0.0
    """Decibels added to the tunnel estimate."""


@dataclass(frozen=True, kw_only=True)
class MaskSettings(MelSettings, NoiseSettings):
    threshold: Tunable = -3.0
    """The local SNR in dB at which the mask is one half."""
    slope: Tunable = 0.2
    hard_mask: bool = False


@dataclass(frozen=True, kw_only=True)
class PitchMaskSettings(MaskSettings, CausalSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class HarmonicSettings(PitchSettings, NoiseSettings):
    n_channels: int = 23
    threshold: Tunable = -3.0
    """The local SNR in dB at which the mask of a frame without pitch is one half (thesis: -6)."""
    slope: Tunable = 0.2
    """The thesis has 0.8."""
    harmonicity_threshold: Tunable = 0.55
    """The thesis has 0.8, with a slope of 200, which masks much of clean speech."""
    harmonicity_slope: Tunable = 10.0


@dataclass(frozen=True, kw_only=True)
class LearnedSettings(MelSettings, PitchSettings):
    f_max: float | None = 4000.0
    """The network knows the 23 channels up to 4 kHz, at any sample rate."""
    threshold: Tunable = 0.0
    """The network's logit at which the mask is one half."""
    slope: Tunable = 1.0


@dataclass(frozen=True, kw_only=True)
class HybridSettings(LearnedSettings):
    gain_threshold: Tunable = 0.0
    """The logit of the speech's share at which the cepstra's input is halved."""
    gain_slope: Tunable = 1.0


@dataclass(frozen=True, kw_only=True)
class WindowSettings(MelSettings):
    center_ms: float = 55 / 8
    width_ms: float = 200 / 8


@dataclass(frozen=True, kw_only=True)
class PitchWindowSettings(WindowSettings, PitchSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class SiftingSettings(MelSettings, PitchSettings):
    sift_ms: float = 1.0
    """The half-width of the band of products left out, or its limit if it is adaptive."""
    adaptive: bool = False
    """Choose the width for each utterance, from the correlation of its noise."""


@dataclass(frozen=True, kw_only=True)
class SubtractionSettings(MelSettings, NoiseSettings, PitchSettings):
    attenuation: float = 10.0
    """The most that a bin is lowered by, in decibels."""


@dataclass(frozen=True, kw_only=True)
class SmoothingSettings(MelSettings):
    upward: float = 0.75
    """What is left of a peak's magnitude 31.25 Hz above it. Sebesta has 0.93."""
    downward: float = 0.75
    decimate: bool = False
    """Sample the smoothed spectrum in place of the mel filter bank."""


@dataclass(frozen=True, kw_only=True)
class PoleSettings(MelSettings):
    n_poles: int = 3


@dataclass(frozen=True, kw_only=True)
class KaldiSettings(Settings):
    sample_rate: int = 16000
    frame_duration: float = 0.025
    speech_level: float | None = None
    sample_scale: float = FULL_SCALE
    """What samples are multiplied by: 32768 in Kaldi, 1 in lhotse and most torchaudio recipes."""
    n_mels: int = 80
    f_min: float = 20.0
    f_max: float | None = None


@dataclass(frozen=True, kw_only=True)
class KaldiPitchSettings(KaldiSettings, CausalSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class GainSettings(PitchSettings):
    weights: str = LATEST
    """Those of releases 0.1.0 and 0.2.0 are ``v1`` and ``v2``."""
    strength: float = 1.0
    """The exponent of the gain. 0 gives the plain log-mels."""
    threshold: Tunable = 0.0
    """The logit of the speech's share at which the gain is one half."""
    slope: Tunable = 1.0
    attenuation: float = ATTENUATION
    """The most that is taken off, in decibels."""


@dataclass(frozen=True, kw_only=True)
class DenoisedSettings(KaldiSettings, GainSettings):
    pass


@dataclass(frozen=True, kw_only=True)
class WhisperSettings(GainSettings):
    weights: str = FOR_WHISPER
    sample_rate: int = 16000
    frame_duration: float = 0.025
    speech_level: float | None = None
    center: bool = True
    n_mels: int = 80
    """128 for large-v3 and turbo."""


def checked_settings(kind: type[T], owner: str, values: dict[str, Any]) -> T:
    """The dataclass ``kind`` of these values, with numbers as plain ones that JSON can hold."""
    hints = {field.name: field.type for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    plain = {}
    for name, value in values.items():
        if name not in hints:
            raise ValueError(f"{owner} has no setting {name!r}; it has {', '.join(sorted(hints))}")
        plain[name] = value = value.tolist() if hasattr(value, "tolist") else value
        wanted = getattr(hints[name], "__name__", str(hints[name]).replace("collections.abc.", ""))
        if not _fits(value, hints[name]):
            raise ValueError(f"{owner}'s {name} must be {wanted}, not {value!r}")
        if (name in _POSITIVE and value <= 0) or (name in _NOT_NEGATIVE and value < 0):
            raise ValueError(f"{owner}'s {name} cannot be {value}")
    channels = plain.get(
        "n_mels", plain.get("n_channels", getattr(kind, "n_mels", getattr(kind, "n_channels", 0)))
    )
    for name, value in plain.items():
        if isinstance(value, list | tuple) and len(value) != channels:
            raise ValueError(f"{owner}'s {name} takes one value or {channels}, not {len(value)}")
    return kind(**plain)


def _fits(value: Any, hint: Any) -> bool:
    if isinstance(hint, types.UnionType):
        return any(_fits(value, option) for option in typing.get_args(hint))
    if typing.get_origin(hint) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, float) for item in value)
    if hint is float:
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )
    return type(value) is hint
