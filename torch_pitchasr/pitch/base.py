"""What the trackers share."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import check_batch, full_precision
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.padding import full_lengths, zero_padding
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.streamable import Streamable, needs_causal
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.dsp.wiring import Values, Wire, takes_time
from torch_pitchasr.pitch.track import PitchTrack, adopt_track

LOWEST_SAMPLE_RATE = 4000


class PitchTracker(Stage, Streamable):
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
        if causal and framing.center:
            raise ValueError("a causal tracker cannot centre its frames")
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
        time: Steps | None = None,
    ) -> PitchTrack:
        """The track of ``(batch, samples)``, with ``lengths`` in samples.

        ``sample_rate``, if it is given, is checked against the module's. ``memory`` has no effect.
        """
        if time is not None:
            late = time.later(self.look_ahead or 0)
            f0, voicing = map(late.masked, self._track(waveform, None, time))
            frames = torch.full_like(time.step.position, f0.shape[1])
            return PitchTrack(f0, voicing, f0.new_empty(0), frames)
        waveform, lengths = check_batch(waveform, lengths, self.framing, sample_rate)
        frames = self.framing.frame_lengths(waveform, lengths)
        with full_precision(waveform):
            f0, voicing = in_groups(self._track, waveform, lengths)
        if lengths is not None:
            f0, voicing = zero_padding(f0, frames), zero_padding(voicing, frames)
        return PitchTrack(f0, voicing, self.framing.times(f0.shape[1], f0.device), frames)

    def _track(
        self, waveform: Tensor, lengths: Tensor | None, time: Steps | None = None
    ) -> tuple[Tensor, Tensor]:
        """F0 and voicing. ``lengths`` is in samples."""
        raise NotImplementedError

    def check_causal(self) -> None:
        if self.memory is None:
            raise needs_causal(self.name, self.name)

    def _frames_of(self, samples: Tensor, time: Steps) -> PitchTrack:
        return self.forward(samples, time=time)


def track_with(
    tracker: nn.Module, framing: Framing, waveform: Tensor, lengths: Tensor | None
) -> PitchTrack:
    """What any module that tracks pitch finds, on the frames of ``framing``."""
    if isinstance(tracker, PitchTracker) and tracker.framing == framing:
        return tracker(waveform, lengths)
    found = tracker(waveform, full_lengths(waveform, lengths))
    return adopt_track(found, framing, framing.frame_lengths(waveform, lengths), waveform)


class TrackerWire(Wire):
    """Any module that tracks pitch is given the samples and their lengths."""

    def __init__(self, tracker: nn.Module, framing: Framing) -> None:
        self.first, self.keywords, self.gives = "samples", [], "track"
        self.framing, self.takes_time = framing, takes_time(tracker)

    def __call__(self, stage: nn.Module, values: Values, time: Timeline | None = None) -> Values:
        if time is None:
            lengths = values.get("sample_lengths")
            return {"track": track_with(stage, self.framing, values["samples"], lengths)}
        if stage.framing != self.framing:
            raise ValueError(f"in a stream, the tracker needs the frames of {self.framing}")
        return {"track": stage(values["samples"], time=time)}
