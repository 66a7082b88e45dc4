"""What a scorer hands to a search, and what that leaves to be read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import pad_batch

_NO_SCORES = torch.empty(0, device="cpu")


class Traced(NamedTuple):
    """One item's best path, with what its words are read from. It has no padding."""

    nodes: np.ndarray
    """All are -1 if no path fits."""
    posteriors: np.ndarray
    scores: Tensor
    """Still on the device. Only a second search needs them."""

    def on_host(self, with_scores: bool) -> "Traced":
        return self._replace(scores=self.scores.cpu() if with_scores else _NO_SCORES)


class Frames(NamedTuple):
    scores: Tensor
    """``(batch, frames, states)``."""
    posteriors: Tensor
    """``(batch, frames, units + 1)``, as a decoder makes them."""
    lengths: Tensor

    def between(self, start: int, stop: int | None = None, item: int = 0) -> "Frames":
        """Of one item, as a batch of one."""
        scores, posteriors = (part[item : item + 1, start:stop] for part in self[:2])
        return Frames(scores, posteriors, torch.tensor([scores.shape[1]]))

    @staticmethod
    def joined(parts: Sequence["Frames"]) -> "Frames":
        """Batches of one, one after another."""
        if len(parts) == 1:
            return parts[0]
        scores, posteriors = (torch.cat([part[field] for part in parts], 1) for field in (0, 1))
        return Frames(scores, posteriors, torch.tensor([scores.shape[1]]))

    @staticmethod
    def stacked(items: Sequence["Frames"]) -> "Frames":
        """Batches of one, side by side."""
        if len(items) == 1:
            return items[0]
        scores, lengths = pad_batch([own.scores[0] for own in items])
        return Frames(scores, pad_batch([own.posteriors[0] for own in items])[0], lengths)

    def along(self, nodes: Tensor) -> list[Traced]:
        """``nodes`` is ``(batch, frames)``. Here the host waits for the device."""
        paths, posteriors = nodes.cpu().numpy(), self.posteriors.cpu().numpy()
        return [
            Traced(paths[item, :size], posteriors[item, :size], self.scores[item, :size])
            for item, size in enumerate(self.lengths.tolist())
        ]
