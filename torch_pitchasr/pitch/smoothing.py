"""Pitch smoothing: the best path through candidates and an unvoiced state."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.kernels.trellis import Trellis, viterbi


def pitch_trellis(candidates: int, reach: int, step_cost: float, switch_cost: float) -> Trellis:
    """Node 0 is unvoiced and node ``i + 1`` is candidate ``i``.

    The pitch moves by at most ``reach`` candidates a frame, at ``step_cost`` for each. Entering
    or leaving the unvoiced node costs ``switch_cost``.
    """
    nodes = torch.arange(candidates + 1)
    distance = (nodes[:, None] - nodes).abs()
    dense = torch.where(distance <= reach, -step_cost * distance, -math.inf)
    dense[0, 1:] = dense[1:, 0] = -switch_cost
    weights, sources = dense.sort(descending=True, stable=True)
    free = torch.zeros(1, candidates + 1)
    return Trellis(nodes[None], sources[None], weights[None], free, free.clone())


class PitchSmoother(nn.Module):
    """Viterbi over :func:`pitch_trellis`. It removes octave jumps and flickering voicing."""

    def __init__(self, candidates: int, reach: int, step_cost: float, switch_cost: float) -> None:
        super().__init__()
        for name, part in (
            pitch_trellis(candidates, reach, step_cost, switch_cost)._asdict().items()
        ):
            self.register_buffer(name, part, persistent=False)

    def forward(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """The candidate of each frame, or -1 where it is unvoiced.

        ``scores`` is ``(batch, frames, candidates)``, relative to the score of being unvoiced.
        """
        trellis = Trellis(*(getattr(self, name) for name in Trellis._fields))
        _, nodes = viterbi(nn.functional.pad(scores, (1, 0)), lengths, trellis)
        return (nodes - 1).clamp_min(-1)
