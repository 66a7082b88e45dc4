"""What a scorer hands to a search."""

from typing import NamedTuple

import torch
from torch import Tensor


class Frames(NamedTuple):
    scores: Tensor
    """``(batch, frames, states)``."""
    posteriors: Tensor
    """``(batch, frames, units + 1)``, as a decoder makes them."""
    lengths: Tensor

    def between(self, start: int, stop: int | None = None) -> "Frames":
        """Of a batch of one."""
        scores, posteriors = self.scores[:, start:stop], self.posteriors[:, start:stop]
        return Frames(scores, posteriors, torch.tensor([scores.shape[1]]))

    def followed_by(self, other: "Frames") -> "Frames":
        """Of batches of one."""
        scores, posteriors = (torch.cat(pair, 1) for pair in zip(self[:2], other[:2], strict=True))
        return Frames(scores, posteriors, self.lengths + other.lengths)
