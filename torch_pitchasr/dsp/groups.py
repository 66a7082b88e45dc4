"""Large batches in groups of items that fit a CPU's cache."""

from collections.abc import Callable
from itertools import repeat
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

Result = TypeVar("Result")
_VALUES_FOR_A_THREAD = 1 << 18


def _takes_it_whole(batch: Tensor) -> bool:
    return batch.device.type != "cpu" or torch.compiler.is_compiling() or torch.jit.is_tracing()


def in_groups(
    run: Callable[..., Result], batch: Tensor, *rest: Tensor | None, dim: int = 0
) -> Result:
    """``run(batch, *rest)``, on a CPU with a few of the items along ``dim`` at a time.

    Other devices, and compiled or traced graphs, take the batch whole.
    """
    if _takes_it_whole(batch):
        return run(batch, *rest)
    items = batch.shape[dim]
    size = max(1, _VALUES_FOR_A_THREAD * items // max(batch.numel(), 1)) * torch.get_num_threads()
    if items <= size:
        return run(batch, *rest)
    split = (repeat(None) if whole is None else whole.split(size, dim) for whole in (batch, *rest))
    parts = [run(*group) for group in zip(*split, strict=False)]
    return tree_map(lambda *pieces: torch.cat(pieces, dim), *parts)


def only_where(wanted: Tensor, run: Callable[..., Tensor], *rows: Tensor) -> Tensor:
    """``run(*rows)`` in the ``wanted`` rows, and 0 in the others, which a CPU never computes."""
    if _takes_it_whole(wanted) or not wanted.any():
        return torch.where(wanted[..., None], in_groups(run, *rows), 0)
    found = in_groups(run, *(whole[wanted] for whole in rows))
    return found.new_zeros(*wanted.shape, found.shape[-1]).index_put((wanted,), found)
