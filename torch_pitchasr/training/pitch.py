"""Training the neural pitch tracker."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_pitchasr.dsp.memory import MEMORY_SECONDS, Memory
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.pitch.cues import CANDIDATES, F_MIN
from torch_pitchasr.pitch.neural import NeuralTracker
from torch_pitchasr.pitch.salience import POOL, STEPS_PER_OCTAVE
from torch_pitchasr.training.trainer import Resumable, one_cycle


class PitchBatch(NamedTuple):
    waveform: Tensor
    lengths: Tensor
    f0: Tensor
    """``(batch, frames)``; 0 where there is no F0 to learn."""
    voicing: Tensor
    """``(batch, frames)``: the probability to learn."""
    causal: bool


class PitchTraining(Resumable):
    """Cross-entropy on voicing, which calibrates it, and on the candidates near the true F0."""

    def __init__(self, tracker: NeuralTracker, steps: int, fingerprint: str = "") -> None:
        super().__init__(fingerprint)
        self.tracker = tracker
        self.steps = steps

    def configure_optimizers(self) -> Any:
        return one_cycle(torch.optim.AdamW(self.parameters(), 3e-3, weight_decay=0.02), self.steps)

    def training_step(self, batch: PitchBatch) -> Tensor:
        frames = self.tracker.framing.count(batch.lengths)
        memory = Memory(self.tracker.framing.hops(MEMORY_SECONDS))
        with torch.no_grad():
            conditioned = self.tracker.condition(batch.waveform, batch.lengths)
            cues = self.tracker.cues(conditioned, frames, memory if batch.causal else None)
        voicing, logits = self.tracker.network(cues, frames)
        valid = valid_steps(voicing, frames)
        voicing_loss = binary_cross_entropy_with_logits(voicing[valid], batch.voicing[valid])
        pitched = valid & (batch.f0 > 0)
        position = (batch.f0[pitched, None] / F_MIN).log2() * STEPS_PER_OCTAVE / POOL
        distance = torch.arange(CANDIDATES, device=self.device) - position
        target = (-2 * distance.square()).clamp_min(-30).softmax(-1)
        pitch_loss = -(target * logits[pitched].log_softmax(-1)).sum() / valid.sum()
        self.log_dict({"voicing": voicing_loss, "pitch": pitch_loss}, prog_bar=True)
        return voicing_loss + 0.5 * pitch_loss
