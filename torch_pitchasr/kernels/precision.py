"""More precision for the few sums that need it."""

import torch
from torch import Tensor

WITHOUT_FLOAT64 = {"mps"}


def in_float64(tensor: Tensor) -> Tensor:
    """On its own device, or on the host if that has no such type. ``.to(tensor)`` goes back."""
    return (tensor.cpu() if tensor.device.type in WITHOUT_FLOAT64 else tensor).double()


def at_least_float32(tensor: Tensor) -> Tensor:
    """Sums over thousands of frames or channels would lose most digits in half precision."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor
