"""This process's share of the work when torchrun starts several."""

import os
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", 1))


def rank() -> int:
    return int(os.environ.get("RANK", 0))


def own_share(items: Sequence[T]) -> list[T]:
    return list(items[rank() :: world_size()])
