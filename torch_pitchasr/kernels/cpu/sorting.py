"""NumPy sorts values alone, with vector instructions, where torch carries their indices along."""

import torch
from torch import Tensor


def ascending(values: Tensor) -> Tensor:
    ordered = values.detach().clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()
    return ordered
