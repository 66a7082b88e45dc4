"""What the trackers share."""

from dataclasses import asdict
from typing import Any

from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import check_batch, full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.memory import memory_of
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.pitch.track import PitchTrack, adopt_track

LOWEST_SAMPLE_RATE = 4000


class PitchTracker(Stage):
    """Waveforms to F0 tracks. Build one with :func:`torch_pitchasr.pitch_tracker`."""

    name: str
    threshold: Tensor

    def __init__(
        self,
        framing: Framing,
        f_min: float,
        f_max: float,
        limits: tuple[float, float],
        causal: bool = False,
    ) -> None:
        super().__init__()
        if framing.sample_rate < LOWEST_SAMPLE_RATE:
            raise ValueError(
                f"pitch needs at least {LOWEST_SAMPLE_RATE} Hz, not {framing.sample_rate}"
            )
        if not limits[0] <= f_min < f_max <= limits[1]:
            raise ValueError(
                f"the {self.name} tracker covers {limits[0]:g}-{limits[1]:g} Hz, "
                f"not {f_min}-{f_max}"
            )
        self.framing = framing
        self.sample_rate = framing.sample_rate
        self.f_min, self.f_max, self.memory = f_min, f_max, memory_of(framing, causal)

    def describe(self) -> dict[str, Any]:
        """The settings that shape its tracks."""
        search = {"f_min": self.f_min, "f_max": self.f_max, "threshold": self.threshold.item()}
        return {
            "name": self.name,
            **asdict(self.framing),
            **search,
            "causal": self.memory is not None,
        }

    def forward(
        self,
        waveform: Tensor,
        lengths: Tensor | None = None,
        *,
        sample_rate: int | None = None,
        memory: object = None,
    ) -> PitchTrack:
        """The track of ``(batch, samples)``, with ``lengths`` in samples.

        ``sample_rate``, if it is given, is checked against the module's. ``memory`` has no effect.
        """
        waveform, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        frames = self.framing.frame_lengths(waveform, lengths)
        with full_precision(waveform):
            if self.memory is None:
                f0, voicing = in_groups(self._track, waveform, lengths)
            else:  # A stream remembers each step of the batch as a whole.
                f0, voicing = self._track(waveform, lengths)
        if lengths is not None:
            f0, voicing = zero_padding(f0, frames), zero_padding(voicing, frames)
        return PitchTrack(f0, voicing, self.framing.times(f0.shape[1], f0.device), frames)

    def _track(self, waveform: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """F0 and voicing. ``lengths`` is in samples."""
        raise NotImplementedError


def track_with(
    tracker: nn.Module, framing: Framing, waveform: Tensor, lengths: Tensor | None
) -> PitchTrack:
    """What any module that tracks pitch finds, on the frames of ``framing``."""
    if isinstance(tracker, PitchTracker) and tracker.framing == framing:
        return tracker(waveform, lengths)
    found = tracker(waveform, full_lengths(waveform, lengths))
    return adopt_track(found, framing, framing.frame_lengths(waveform, lengths), waveform)
