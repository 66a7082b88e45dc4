"""The memory that a computation takes: measuring it, and giving it back."""

import ctypes
import sys
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


class PeakMemory(TorchFunctionMode):
    """The most bytes that the tensors made under it hold at one time, on any device."""

    def __init__(self) -> None:
        super().__init__()
        self.held: dict[int, int] = {}
        self.bytes = 0

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        result = function(*arguments, **keywords or {})
        given = {id(a.untyped_storage()) for a in arguments if torch.is_tensor(a)}
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if torch.is_tensor(tensor):
                storage = tensor.untyped_storage()
                if (place := id(storage)) not in given and place not in self.held:
                    self.held[place] = storage.nbytes()
                    weakref.finalize(storage, self.held.pop, place, None)
                    self.bytes = max(self.bytes, sum(list(self.held.values())))
        return result


def release_freed_memory() -> None:
    """glibc keeps the holes that batches of changing shapes leave, so a long job's peak rises."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
