"""Pitch smoothing: the best path through candidates and an unvoiced state."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.kernels.trellis import Trellis, dense_trellis, viterbi


def pitch_trellis(candidates: int, reach: int, step_cost: float, switch_cost: float) -> Trellis:
    """State 0 is unvoiced and state ``i + 1`` is candidate ``i``.

    The pitch moves by at most ``reach`` candidates a frame, at ``step_cost`` for each. Entering
    or leaving the unvoiced state costs ``switch_cost``.
    """
    states = torch.arange(candidates + 1)
    distance = (states[:, None] - states).abs()
    dense = torch.where(distance <= reach, -step_cost * distance, -math.inf)
    dense[0, 1:] = dense[1:, 0] = -switch_cost
    return dense_trellis(dense, 0.0 * states, 0.0 * states)[0]


class PitchSmoother(nn.Module):
    """Viterbi over :func:`pitch_trellis`. It removes octave jumps and flickering voicing."""

    def __init__(self, candidates: int, reach: int, step_cost: float, switch_cost: float) -> None:
        super().__init__()
        trellis = pitch_trellis(candidates, reach, step_cost, switch_cost)
        for name, part in trellis._asdict().items():
            self.register_buffer(name, part, persistent=False)

    def forward(self, scores: Tensor, lengths: Tensor) -> Tensor:
        """The candidate of each frame, or -1 where it is unvoiced.

        ``scores`` is ``(batch, frames, candidates)``, relative to the score of being unvoiced.
        """
        trellis = Trellis(*(getattr(self, name) for name in Trellis._fields))
        _, nodes = viterbi(nn.functional.pad(scores, (1, 0)), lengths, trellis)
        return (nodes - 3).clamp_min(-1)  # The start, the end and the unvoiced node come first.
