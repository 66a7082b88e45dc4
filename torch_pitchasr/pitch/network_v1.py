"""The default tracker: a small network weighs the comb's evidence and decides on voicing."""

from pathlib import Path

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.temporal import TemporalNetwork, load_packaged
from torch_pitchasr.pitch.base import PitchTracker
from torch_pitchasr.pitch.cues_v1 import CANDIDATES, F_MAX, F_MIN, MAPS, SUMMARIES, Cues, PitchCues
from torch_pitchasr.pitch.salience import POOL, candidate_grid
from torch_pitchasr.pitch.smoothing import PitchSmoother

PACKAGED_WEIGHTS = Path(__file__).parents[1] / "assets" / "pitch-v1.safetensors"

_DILATIONS = (1, 2, 4, 8, 1)
_SEEN_MAPS = (0, 1, 4)


class PitchNetwork(nn.Module):
    """Cues to a voicing logit and a logit for each candidate.

    The candidates' logits are a gated sum of the cue maps plus a learned prior, so the network
    need not learn the harmonic pattern of each pitch anew.
    """

    def __init__(self) -> None:
        super().__init__()
        inputs, outputs = len(_SEEN_MAPS) * CANDIDATES + SUMMARIES, 1 + MAPS + CANDIDATES
        self.body = TemporalNetwork(inputs, 96, outputs, _DILATIONS)

    def forward(self, cues: Cues, lengths: Tensor) -> tuple[Tensor, Tensor]:
        inputs = torch.cat([*(cues.maps[:, :, i] for i in _SEEN_MAPS), cues.summaries], -1)
        voicing, gates, prior = self.body(inputs, lengths).split([1, MAPS, CANDIDATES], -1)
        return voicing[..., 0], prior + ((1 + gates[..., None]) * cues.maps).sum(-2)


class NeuralTracker(PitchTracker):
    """``voicing`` is a calibrated probability, and ``threshold`` the one that makes a frame voiced.

    With ``causal`` the levels come from the recent past, and frames are decided one by one.
    """

    name = "neural"
    # The network's reach, the smoothing of one cue, and the long window's overhang.
    look_ahead = sum(_DILATIONS) + 2 + 2
    out_of_range: Tensor

    def __init__(
        self,
        framing: Framing,
        f_min: float = F_MIN,
        f_max: float = F_MAX,
        threshold: float = 0.5,
        learnable: bool = False,
        causal: bool = False,
        weights: str | Path | None = PACKAGED_WEIGHTS,
    ) -> None:
        super().__init__(framing, f_min, f_max, grid_from=F_MIN, causal=causal)
        if f_min < F_MIN or f_max > F_MAX:
            raise ValueError(
                f"the neural tracker covers {F_MIN:g}-{F_MAX:g} Hz, not {f_min}-{f_max}"
            )
        if not 0 < threshold < 1:
            raise ValueError(f"threshold is a probability, which {threshold} is not")
        self.cues = PitchCues(framing)
        self.network = load_packaged(PitchNetwork, weights)
        self.smooth = PitchSmoother(CANDIDATES, 2, step_cost=0.2, switch_cost=1.0)
        cells = candidate_grid(F_MIN, F_MAX).view(-1, POOL)
        outside = (cells[:, -1] < f_min / 1.01) | (cells[:, 0] > f_max * 1.01)
        self.register_buffer("out_of_range", outside, persistent=False)
        register_tunable(self, "threshold", threshold, learnable)

    def _decide(
        self, waveform: Tensor, lengths: Tensor, memory: int | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        cues = self.cues(waveform, lengths, memory)
        voicing, logits = self.network(cues, lengths)
        margin = voicing - torch.logit(self.threshold, 1e-4)
        logits = logits.detach().masked_fill(self.out_of_range, -1e4)
        best, choice = logits.max(-1)
        if memory is not None:
            choice = torch.where(margin > 0, choice, -1)
        else:
            choice = self.smooth(margin[..., None] + 0.5 * (logits - best[..., None]), lengths)
        # The value is the network's own; the gradient also reaches the threshold.
        return cues.salience, choice, torch.sigmoid(margin + (voicing - margin).detach())
