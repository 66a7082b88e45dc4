"""What a scorer hands to a search."""

from collections.abc import Sequence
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

    @staticmethod
    def joined(parts: Sequence["Frames"]) -> "Frames":
        """Batches of one, one after another."""
        scores, posteriors = (torch.cat([part[field] for part in parts], 1) for field in (0, 1))
        return Frames(scores, posteriors, torch.tensor([scores.shape[1]]))
