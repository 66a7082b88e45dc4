"""Diagonal Gaussian mixtures, one for each state."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.kernels.likelihood import mixture_log_likelihood
from torch_pitchasr.kernels.precision import at_least_float32


class GaussianMixtures(Submodule):
    """The missing-data likelihood: ``(batch, frames, channels)`` to ``(batch, frames, states)``.

    Under a mask ``w`` a static channel gives ``w * pdf(x) + (1 - w) * (cdf(x) - cdf(floor)) /
    (x - floor)``. Each state has room for ``n_mixtures`` components, and starts as one standard
    normal. A component whose log weight is ``-inf`` is absent and costs nothing.

    >>> GaussianMixtures(5, 2, 46)(torch.rand(2, 97, 46), mask=torch.rand(2, 97, 23)).shape
    torch.Size([2, 97, 5])
    """

    def __init__(self, n_states: int, n_mixtures: int, n_channels: int) -> None:
        super().__init__()
        log_weights = torch.full((n_states, n_mixtures), -math.inf)
        log_weights[:, 0] = 0
        self.log_weights = nn.Parameter(log_weights)
        self.means = nn.Parameter(torch.zeros(n_states, n_mixtures, n_channels))
        self.log_variances = nn.Parameter(torch.zeros(n_states, n_mixtures, n_channels))

    @property
    def n_channels(self) -> int:
        return self.means.shape[-1]

    def forward(
        self,
        features: Tensor,
        lengths: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        floor: float = 0.0,
        mask_deltas: bool = True,
        needed: Tensor | None = None,
    ) -> Tensor:
        """Log likelihoods ``(batch, frames, states)``.

        ``mask`` covers the leading, static channels, which are bounded below by ``floor``. The
        deltas that follow have no bounds: with ``mask_deltas`` each one's log density is weighted
        by its channel's mask, and otherwise it counts in full.
        """
        features, n_bounded = at_least_float32(features), 0
        if mask is not None:
            n_bounded = mask.shape[-1]
            orders, rest = divmod(self.n_channels, n_bounded)
            if rest:
                raise ValueError(f"a mask of {n_bounded} channels does not fit {self.n_channels}")
            mask = torch.cat(
                [mask, *[mask if mask_deltas else torch.ones_like(mask)] * (orders - 1)], -1
            )
        model = self.means, self.log_variances.exp(), self.log_weights
        return mixture_log_likelihood(
            features, *model, mask, floor=floor, n_bounded=n_bounded, lengths=lengths, needed=needed
        )
