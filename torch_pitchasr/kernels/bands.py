"""The sums of a spectrum's bins under a bank of filters."""

import torch
from torch import Tensor

from torch_pitchasr.kernels.dispatch import forward_kernel


@forward_kernel("cpu")
def band_sums(bins: Tensor, filters: Tensor) -> Tensor:
    """``(..., bins)`` times ``(bins, channels)``."""
    return torch.matmul(bins, filters)
