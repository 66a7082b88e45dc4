"""Values between processes. Large arrays are never copied under the interpreter's lock."""

import copyreg
import io
import pickle
import struct
from collections.abc import Callable
from socket import MSG_WAITALL, socket
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

T = TypeVar("T")
_MOST_BYTES_COPIED = 1 << 15
_SIZE = struct.Struct("q")


class Sealed(Generic[T]):
    """A value that goes from one helper to another. In between it stays bytes."""

    def __init__(self, value: T) -> None:
        self._value, self._bytes = value, None

    def __getstate__(self) -> dict[str, Any]:
        held = (
            np.frombuffer(_pickled(self._value), np.uint8) if self._bytes is None else self._bytes
        )
        return {"_bytes": held}

    def opened(self) -> T:
        return self._value if self._bytes is None else pickle.loads(self._bytes)


def _as_array(tensor: Tensor) -> tuple[Any, ...]:
    return torch.from_numpy, (tensor.detach().numpy(),)


class _Pickler(pickle.Pickler):
    dispatch_table = copyreg.dispatch_table | dict.fromkeys([Tensor, nn.Parameter], _as_array)


def _pickled(value: Any, is_copied: Callable[[Any], bool] | None = None) -> bytes:
    _Pickler(file := io.BytesIO(), 5, buffer_callback=is_copied).dump(value)
    return file.getvalue()


def send(connection: socket, value: Any) -> None:
    arrays: list[memoryview] = []

    def is_copied(array: pickle.PickleBuffer) -> bool:
        if array.raw().nbytes <= _MOST_BYTES_COPIED:
            return True
        arrays.append(array.raw())
        return False

    head = pickle.dumps((_pickled(value, is_copied), [array.nbytes for array in arrays]))
    connection.sendall(_SIZE.pack(len(head)) + head)
    for array in arrays:
        connection.sendall(array)


def receive(connection: socket) -> Any:
    (size,) = _SIZE.unpack(_read(connection, _SIZE.size))
    pickled, sizes = pickle.loads(_read(connection, size))
    return pickle.loads(pickled, buffers=[_read(connection, size) for size in sizes])


def _read(connection: socket, size: int) -> memoryview:
    whole = left = np.empty(size, np.uint8).data
    while left:
        if not (count := connection.recv_into(left, 0, MSG_WAITALL)):
            raise EOFError
        left = left[count:]
    return whole
