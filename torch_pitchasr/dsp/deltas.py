"""Regression slopes over time."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import extend_edges
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline


def deltas(features: Tensor, lengths: Tensor | None = None, reach: int = 2) -> Tensor:
    """``sum(k * (x[t + k] - x[t - k])) / (2 * sum(k ** 2))`` for k up to ``reach``.

    Each item's first and last frames are repeated. The shape, ``(batch, frames, ...)``, is kept.

    >>> deltas(torch.arange(5.0)[None])
    tensor([[0.5000, 0.8000, 1.0000, 0.8000, 0.5000]])
    """
    return slopes(extend_edges(features, lengths, reach, reach), reach)


def slopes(extended: Tensor, reach: int = 2) -> Tensor:
    """:func:`deltas` of frames that have ``reach`` more to each side."""
    frames = extended.shape[1] - 2 * reach
    slope = torch.zeros_like(extended.narrow(1, reach, frames))
    for k in range(1, reach + 1):
        rise = extended.narrow(1, reach + k, frames) - extended.narrow(1, reach - k, frames)
        slope = slope.add(rise, alpha=3 * k / (reach * (reach + 1) * (2 * reach + 1)))
    return slope


class Deltas(Stage):
    """Append ``order`` successive ``sum(k * (x[t + k] - x[t - k])) / (2 * sum(k ** 2))``.

    >>> Deltas(2)(torch.randn(2, 97, 13)).shape
    torch.Size([2, 97, 39])
    """

    def __init__(self, order: int = 1, reach: int = 2) -> None:
        super().__init__()
        self.order = order
        self.reach = reach
        self.look_ahead = order * reach

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, *, time: Timeline | None = None
    ) -> Tensor:
        time, parts = time or Timeline(lengths), [features]
        for order in range(self.order):
            around = time.around_edges(f"order {order}", parts[-1], self.reach, self.reach)
            parts = [*time.held(f"below {order}", parts, self.reach), slopes(around, self.reach)]
            time = time.later(self.reach)
        return torch.cat(parts, -1) if self.order else features
