"""What the neural pitch tracker learns from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.pitch.network import CANDIDATES, F_MIN, STEPS_PER_OCTAVE, PitchNetwork


class PitchBatch(NamedTuple):
    waveform: Tensor
    f0: Tensor
    """``(batch, frames)``; 0 where there is no F0 to learn."""
    voicing: Tensor
    """``(batch, frames)``: the probability to learn."""
    causal: bool


def pitch_losses(network: PitchNetwork, batch: PitchBatch) -> dict[str, Tensor]:
    """Cross-entropy on voicing, which calibrates it, and on the candidates near the true F0."""
    voicing, logits = network(
        batch.waveform, None, Timeline(None, memory_of(network.framing, batch.causal))
    )
    pitched = batch.f0 > 0
    position = (batch.f0[pitched, None] / F_MIN).log2() * STEPS_PER_OCTAVE
    distance = torch.arange(CANDIDATES, device=position.device) - position
    target = (-distance.square()).clamp_min(-30).softmax(-1)
    return {
        "voicing": binary_cross_entropy_with_logits(voicing, batch.voicing),
        "pitch": -0.25 * (target * logits[pitched].log_softmax(-1)).sum() / pitched.numel(),
    }
