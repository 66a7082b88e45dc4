"""Large batches in groups of items that fit a CPU's cache."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

Result = TypeVar("Result")
_VALUES_FOR_A_THREAD = 1 << 18


def in_groups(run: Callable[..., Result], batch: Tensor, *rest: Tensor | None) -> Result:
    """``run(batch, *rest)`` for ``(items, values)``, on a CPU with a few items at a time.

    Other devices, and compiled or traced graphs, take the batch whole.
    """
    if batch.device.type != "cpu" or torch.compiler.is_compiling() or torch.jit.is_tracing():
        return run(batch, *rest)
    size = max(1, _VALUES_FOR_A_THREAD // batch.shape[1]) * torch.get_num_threads()
    if len(batch) <= size:
        return run(batch, *rest)
    parts = [
        run(*(None if whole is None else whole[first : first + size] for whole in (batch, *rest)))
        for first in range(0, len(batch), size)
    ]
    return tree_map(lambda *pieces: torch.cat(pieces), *parts)
