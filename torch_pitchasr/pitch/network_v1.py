"""The tracker's network as release 0.1.0 had it, for the models that were trained on its tracks."""

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.filters import OffsetFilter
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.temporal import TemporalNetwork
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.pitch.cues_v1 import (
    CANDIDATES,
    F_MAX,
    F_MIN,
    MAPS,
    SMOOTHED_FRAMES,
    SUMMARIES,
    PitchCues,
)
from torch_pitchasr.pitch.salience import POOL, candidate_grid, peak_frequency
from torch_pitchasr.pitch.smoothing import PitchSmoother

_DILATIONS = (1, 2, 4, 8, 1)
_SEEN_MAPS = (0, 1, 4)


class PitchNetworkV1(nn.Module):
    """The candidates' logits are a gated sum of the cue maps plus a learned prior."""

    out_of_range: Tensor

    def __init__(self, framing: Framing, f_min: float, f_max: float, causal: bool) -> None:
        super().__init__()
        if f_max > F_MAX:
            raise ValueError(f"the v1 weights cover {F_MIN:g}-{F_MAX:g} Hz, not {f_min}-{f_max}")
        self.framing, self.search = framing, (f_min, f_max)
        self.remove_offset = OffsetFilter(framing.sample_rate, causal)
        self.cues = PitchCues(framing)
        self.margin = framing.hops_beyond(self.cues.long.length)
        self.look_ahead = self.margin + SMOOTHED_FRAMES // 2 + sum(_DILATIONS)
        inputs, outputs = len(_SEEN_MAPS) * CANDIDATES + SUMMARIES, 1 + MAPS + CANDIDATES
        self.body = TemporalNetwork(inputs, 96, outputs, _DILATIONS)
        self.smooth = PitchSmoother(CANDIDATES, 2, step_cost=0.2, switch_cost=1.0)
        cells = candidate_grid(F_MIN, F_MAX).view(-1, POOL)
        outside = (cells[:, -1] < f_min / 1.01) | (cells[:, 0] > f_max * 1.01)
        self.register_buffer("out_of_range", outside, persistent=False)

    def track(
        self, waveform: Tensor, lengths: Tensor | None, time: Timeline, least: Tensor
    ) -> tuple[Tensor, Tensor]:
        """F0, and the log odds of a voice, which a smoothed path weighs against ``least``."""
        filtered = self.remove_offset.under_windows(waveform, lengths, time, self.margin)
        cues = self.cues(filtered, time.later(self.margin), self.margin)
        inputs = torch.cat([*(cues.maps[:, :, i] for i in _SEEN_MAPS), cues.summaries], -1)
        time = time.later(self.margin + SMOOTHED_FRAMES // 2)
        odds, gates, prior = self.body(inputs, time).split([1, MAPS, CANDIDATES], -1)
        cues = time.held("heard", cues, sum(_DILATIONS))
        logits = prior + ((1 + gates[..., None]) * cues.maps).sum(-2)
        logits = logits.detach().masked_fill(self.out_of_range, -1e4)
        best, choice = logits.max(-1)
        if time.memory is not None:
            choice = torch.where(odds[..., 0] > least, choice, -1)
        else:
            frames = self.framing.frame_lengths(waveform, lengths)
            choice = self.smooth(odds - least + 0.5 * (logits - best[..., None]), frames)
        return peak_frequency(cues.salience, choice, F_MIN, *self.search), odds[..., 0]
