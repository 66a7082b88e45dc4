"""Double precision for the few sums that need it."""

from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def in_float64(tensor: Tensor) -> Tensor:
    """On its own device, or on the host if that has no such type. ``.to(tensor)`` goes back."""
    return (tensor.cpu() if tensor.device.type in WITHOUT_FLOAT64 else tensor).double()
