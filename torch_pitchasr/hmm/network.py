"""A stream whose state scores come from a network."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.timeline import Timeline


class StateNetwork(nn.Module):
    """``log p(state | features) - log p(state)``: a likelihood, up to a constant for each frame."""

    log_priors: Tensor

    def __init__(self, n_states: int, n_channels: int, shape: Shape) -> None:
        super().__init__()
        with torch.random.fork_rng([]):
            self.body = ContextNetwork(n_channels, n_states, shape)
        self.register_buffer("log_priors", torch.zeros(n_states))

    def forward(
        self, features: Tensor, lengths: Tensor | None = None, *_: Any, **__: Any
    ) -> Tensor:
        """It scores all states at once, so it has no use for a list of those that are needed."""
        return self.body(features, Timeline(lengths)).log_softmax(-1) - self.log_priors
