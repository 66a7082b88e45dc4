"""What the trackers share: their interface, and the way from scores to a track."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import FullPrecision, check_batch, full_precision
from torch_pitchasr.dsp.filters import OffsetFilter
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.memory import MEMORY_SECONDS
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.pitch.salience import POOL, STEPS_PER_OCTAVE, refine_peak
from torch_pitchasr.pitch.track import PitchTrack

LOWEST_SAMPLE_RATE = 4000


class PitchTracker(FullPrecision):
    """Waveforms to F0 tracks. Build one with :func:`torch_pitchasr.pitch_tracker`."""

    name: str
    threshold: Tensor
    look_ahead: int
    """Frames past a frame that it depends on, when it is causal."""

    def __init__(
        self, framing: Framing, f_min: float, f_max: float, grid_from: float, causal: bool = False
    ) -> None:
        super().__init__()
        if framing.sample_rate < LOWEST_SAMPLE_RATE:
            raise ValueError(
                f"pitch needs at least {LOWEST_SAMPLE_RATE} Hz, not {framing.sample_rate}"
            )
        if not 30 <= f_min < f_max <= 1000:
            raise ValueError(f"the search range {f_min}-{f_max} Hz must lie within 30-1000 Hz")
        self.framing = framing
        self.sample_rate = framing.sample_rate
        self.f_min, self.f_max, self.grid_from = f_min, f_max, grid_from
        self.remove_offset = OffsetFilter(framing.sample_rate, causal)
        self.memory = framing.hops(MEMORY_SECONDS) if causal else None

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
        memory: int | None = None,
    ) -> PitchTrack:
        """The track of ``(batch, samples)``, with ``lengths`` in samples.

        ``sample_rate``, if it is given, is checked against the module's. ``memory`` is a stream's.
        """
        waveform = check_batch(waveform, lengths, self.framing, sample_rate)
        frames = self.framing.frame_lengths(waveform, lengths)
        with full_precision(waveform):
            salience, choice, voicing = self._decide(
                self.condition(waveform, lengths), frames, memory or self.memory
            )
            index = refine_peak(salience, choice * POOL + POOL // 2, POOL)
            octaves = (index - POOL // 2) / STEPS_PER_OCTAVE
            f0 = (self.grid_from * torch.exp2(octaves)).clamp(self.f_min, self.f_max)
        times = self.framing.times(f0.shape[1], f0.device)
        f0 = zero_padding(torch.where(choice >= 0, f0, 0), frames)
        return PitchTrack(f0, zero_padding(voicing, frames), times, frames)

    def condition(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        # The windows reach past the frames, so the filter's tail in the padding must go too.
        return zero_padding(self.remove_offset(zero_padding(waveform, lengths)), lengths)

    def _decide(
        self, waveform: Tensor, lengths: Tensor, memory: int | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The salience, each frame's coarse candidate (-1 if unvoiced), and its voicing."""
        raise NotImplementedError
