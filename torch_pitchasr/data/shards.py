"""This process's device and share of the work, also when torchrun starts several."""

import atexit
import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

T = TypeVar("T")

_PATIENCE = timedelta(days=7)  # Shares can be very uneven.
_group: Any = None


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def rank() -> int:
    return int(os.environ.get("RANK", 0))


def own_share(items: Sequence[T]) -> list[T]:
    return list(items[rank() :: world_size()])


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """``auto`` is this process's GPU if there is one, and otherwise the CPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise ValueError(f"{name!r} is not a device; try auto, cpu, cuda or cuda:1") from error
    if device.type == "cuda":
        index = int(os.environ.get("LOCAL_RANK", 0)) if device.index is None else device.index
        if index >= torch.cuda.device_count():
            raise ValueError(
                f"cuda:{index} is not available: {torch.cuda.device_count()} GPUs found"
            )
        device = torch.device("cuda", index)
    return device


def gather(value: T) -> list[T]:
    """Every process's ``value``, in rank order. All of them wait here for the last."""
    global _group
    if world_size() == 1:
        return [value]
    if not distributed.is_initialized():
        distributed.init_process_group("gloo", timeout=_PATIENCE)
        atexit.register(distributed.destroy_process_group)
    _group = _group or distributed.new_group(backend="gloo", timeout=_PATIENCE)
    values = [value] * world_size()
    distributed.all_gather_object(values, value, _group)
    return values
