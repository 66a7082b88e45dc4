"""The neural tracker's network, and the way from its candidates to a precise F0."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.filters import OffsetFilter
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.kernels.temporal import affine
from torch_pitchasr.pitch.cues import BIN_HZ, BINS, LEVELS, RISING_BINS, Cues, PitchCues
from torch_pitchasr.pitch.salience import comb_filters

F_MIN, F_MAX, STEPS_PER_OCTAVE = 50.0, 2000.0, 24
CANDIDATES = math.ceil(STEPS_PER_OCTAVE * math.log2(F_MAX / F_MIN)) + 2
_ONE_STEP = 1.03
_SHAPE_NORM, _RISE_WEIGHT, _USUAL_GATE = 4, 0.3, 3
"""They gave the untrained network useful logits, and the weights were learned with them."""
_SHAPE = Shape(80, (1, 1), 4, 128, (1, 2, 4, 8), (2,))


def candidate_frequencies() -> Tensor:
    return F_MIN * 2 ** (torch.arange(CANDIDATES) / STEPS_PER_OCTAVE)


class Evidence(NamedTuple):
    voicing: Tensor
    """``(batch, frames)``: the log odds of a voice at any pitch."""
    logits: Tensor
    """``(batch, frames, CANDIDATES)``."""


class PitchNetwork(nn.Module):
    """The candidates' logits are the combs' scores under a gate, plus a prior from the context."""

    nearby: Tensor

    def __init__(self, framing: Framing, f_min: float = F_MIN, f_max: float = F_MAX) -> None:
        super().__init__()
        self.framing, self.search = framing, (f_min, f_max)
        self.remove_offset = OffsetFilter(framing.sample_rate, causal=True)
        self.cues = PitchCues(framing)
        hertz, candidates = BIN_HZ * torch.arange(BINS), candidate_frequencies()
        rising = comb_filters(hertz[:RISING_BINS], candidates).nan_to_num()
        self.combs = nn.Parameter(torch.cat([comb_filters(hertz, candidates), rising / 2]))
        self.body = ContextNetwork(CANDIDATES + 1 + LEVELS, 2 + CANDIDATES, _SHAPE, ahead=2)
        self.margin = framing.hops_beyond(len(self.cues.long_window))
        self.look_ahead = self.margin + self.body.look_ahead
        self.in_range = (
            int((candidates < f_min / _ONE_STEP).sum()),
            int((candidates <= f_max * _ONE_STEP).sum()),
        )
        self.register_buffer("nearby", self.in_range[0] + torch.arange(-2, 3), persistent=False)

    def forward(self, waveform: Tensor, lengths: Tensor | None, time: Timeline) -> Evidence:
        waveform = self.remove_offset.under_windows(waveform, lengths, time, self.margin)
        time = time.later(self.margin)
        salience, inputs = self._salience(self.cues(waveform, time), time)
        voicing, gate, prior = self.body(inputs, time).split([1, 1, CANDIDATES], -1)
        salience = time.held("salience", salience, self.body.look_ahead)
        return Evidence(voicing[..., 0], prior.addcmul(gate + _USUAL_GATE, salience))

    def _salience(self, cues: Cues, time: Timeline) -> Sequence[Tensor]:
        """The combs' scores, and the body's inputs."""
        if time.has_kernels(cues.shape):
            operands = *cues, self.combs, _SHAPE_NORM, _RISE_WEIGHT
            return time.through("tracker_step.salience", [], *operands)
        on_shape, on_rise = self.combs.T.split([BINS, RISING_BINS], 1)
        scale = _SHAPE_NORM / torch.linalg.vector_norm(cues.shape, dim=-1, keepdim=True)
        rising = affine(cues.rise, _RISE_WEIGHT * on_rise, None)
        salience = rising.addcmul(affine(cues.shape, on_shape, None), scale)
        inputs = [salience.relu(), salience.amax(-1, keepdim=True), cues.levels]
        return salience, torch.cat(inputs, -1)

    def track(
        self, waveform: Tensor, lengths: Tensor | None, time: Timeline, least: Tensor
    ) -> tuple[Tensor, Tensor]:
        """F0, and the log odds of a voice within the range. Under ``least`` the F0 is 0."""
        steps, odds = self._best_candidate(self(waveform, lengths, time), time)
        f0 = F_MIN * torch.exp2(steps / STEPS_PER_OCTAVE)
        return torch.where(odds > least, f0.clamp(*self.search), 0), odds

    def _best_candidate(self, evidence: Evidence, time: Timeline) -> Sequence[Tensor]:
        """Its number, refined by those beside it, and the log odds."""
        voicing, logits = evidence
        if time.has_kernels(logits):
            return time.through("tracker_step.best_candidate", [], voicing, logits, self.in_range)
        posterior = logits.softmax(-1)[..., slice(*self.in_range)]
        odds = torch.logit(voicing.sigmoid() * posterior.sum(-1), 1e-6)
        near = (posterior.max(-1, keepdim=True).indices + self.nearby).clamp(0, CANDIDATES - 1)
        return (logits.gather(-1, near).softmax(-1) * near).sum(-1), odds
