"""Sorting where the order's indices are not wanted."""

from torch import Tensor

from torch_pitchasr.kernels.dispatch import forward_kernel


@forward_kernel("cpu")
def ascending(values: Tensor) -> Tensor:
    """Sorted along the last dimension, with NaN last."""
    return values.sort(-1).values
