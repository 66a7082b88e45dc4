"""What the trackers share: their interface, and the way from scores to a track."""

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.boundary import check_batch, full_precision
from torch_pitchasr.dsp.filters import OffsetFilter
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.pitch.salience import POOL, STEPS_PER_OCTAVE, refine_peak
from torch_pitchasr.pitch.track import PitchTrack

LOWEST_SAMPLE_RATE = 4000


class PitchTracker(nn.Module):
    """Waveforms to F0 tracks. Build one with :func:`torch_pitchasr.pitch_tracker`."""

    def __init__(self, framing: Framing, f_min: float, f_max: float, grid_from: float) -> None:
        super().__init__()
        if framing.sample_rate < LOWEST_SAMPLE_RATE:
            raise ValueError(f"pitch needs at least {LOWEST_SAMPLE_RATE} Hz, not {framing.sample_rate}")
        if not 30 <= f_min < f_max <= 1000:
            raise ValueError(f"the search range {f_min}-{f_max} Hz must lie within 30-1000 Hz")
        self.framing = framing
        self.sample_rate = framing.sample_rate
        self.f_min, self.f_max, self.grid_from = f_min, f_max, grid_from
        self.remove_offset = OffsetFilter(framing.sample_rate)

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> PitchTrack:
        """The track of ``(batch, samples)``, with ``lengths`` in samples."""
        waveform = check_batch(waveform, lengths, self.framing)
        frames = self.framing.frame_lengths(waveform, lengths)
        with full_precision(waveform):
            salience, choice, voicing = self._decide(self.condition(waveform, lengths), frames)
            index = refine_peak(salience, choice * POOL + POOL // 2, POOL)
            octaves = (index - POOL // 2) / STEPS_PER_OCTAVE
            f0 = (self.grid_from * torch.exp2(octaves)).clamp(self.f_min, self.f_max)
        times = self.framing.times(f0.shape[1], f0.device)
        return PitchTrack(torch.where(choice >= 0, f0, 0), zero_padding(voicing, frames), times, frames)

    def condition(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        # The windows reach past the frames, so the filter's tail in the padding must go too.
        return zero_padding(self.remove_offset(zero_padding(waveform, lengths)), lengths)

    def _decide(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The salience, each frame's coarse candidate (-1 if unvoiced), and its voicing."""
        raise NotImplementedError
