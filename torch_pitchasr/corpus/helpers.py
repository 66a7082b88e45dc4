"""Processes that take Python's share of a job, so that it keeps no GPU waiting.

They are forks, which start at once and have the model already. The standard pool would copy
every array under the interpreter's lock, and its processes would outlive a parent that is killed.
"""

import copy
import gc
import io
import multiprocessing
import pickle
import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

T = TypeVar("T")
_ITEMS_FOR_A_CALL = 16


def portions(items: Iterable[T]) -> Iterator[list[T]]:
    """Small enough that a batch keeps all the processes busy."""
    left = iter(items)
    while some := list(islice(left, _ITEMS_FOR_A_CALL)):
        yield some


class Helpers:
    """Each has a copy of ``model`` on the host, which takes its place as an argument."""

    def __init__(self, model: nn.Module | None = None) -> None:
        self.model = model
        self._threads: ThreadPoolExecutor | None = None

    @property
    def are_running(self) -> bool:
        return self._threads is not None

    def submit(self, function: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Gives what waits for the result, or without processes computes it."""
        if self._threads is None:
            return partial(function, *arguments)
        sent = [_TheModel if own is self.model else own for own in arguments]
        return self._threads.submit(self._call, function, sent).result

    @contextmanager
    def running(self, count: int) -> Iterator[None]:
        """None can start in a ``DataLoader``'s worker, or on a system without fork."""
        can_fork = "fork" in multiprocessing.get_all_start_methods()
        if (
            self.are_running
            or not count
            or not can_fork
            or multiprocessing.current_process().daemon
        ):
            yield
            return
        on_host = self.model
        if on_host is not None and not all(own.is_cpu for own in on_host.parameters()):
            on_host = copy.deepcopy(on_host).cpu()
        self._idle, ours = SimpleQueue[Connection](), list[Connection]()
        with ExitStack() as stack:
            if not gc.get_freeze_count():
                gc.freeze()  # Or each full collection would walk through all of torch.
                stack.callback(gc.unfreeze)
            for _ in range(count):
                connection, theirs = multiprocessing.Pipe()
                ours.append(stack.enter_context(connection))
                self._idle.put(connection)
                with theirs:
                    process = multiprocessing.get_context("fork").Process(
                        target=_serve, args=(on_host, theirs, ours), daemon=True
                    )
                    process.start()
                stack.callback(process.join)
                stack.callback(process.kill)
            self._threads = threads = ThreadPoolExecutor(count)
            try:
                yield
            finally:
                self._threads = None
                threads.shutdown(cancel_futures=True)

    def _call(self, function: Callable[..., T], arguments: Any) -> T:
        connection = self._idle.get()
        try:
            _send(connection, (function, arguments))
            result, error = _receive(connection)
        except (EOFError, OSError) as cause:
            raise ChildProcessError("a helper process has ended; try fewer --workers") from cause
        finally:
            self._idle.put(connection)
        if error:
            raise error
        return result


class Sealed(Generic[T]):
    """A value that goes from one helper to another. In between it stays bytes."""

    def __init__(self, value: T) -> None:
        self._value, self._pickled = value, b""

    def __getstate__(self) -> dict[str, bytes]:
        return {"_pickled": self._pickled or _pickled(self._value)}

    def opened(self) -> T:
        return pickle.loads(self._pickled) if self._pickled else self._value


class _TheModel:
    """Sent in its place."""


def _serve(model: nn.Module | None, connection: Connection, parents: list[Connection]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # The parent's garbage may lie on a GPU, which a fork must not touch.
    torch.set_num_threads(1)
    for end in parents:
        end.close()  # Or the parent's death would go unnoticed.
    with suppress(EOFError, OSError), torch.no_grad(), torch.device("cpu"):
        while True:
            function, arguments = _receive(connection)
            try:
                answer: Any = function(*(model if a is _TheModel else a for a in arguments)), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error
            _send(connection, answer)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_tensor = isinstance(value, Tensor)
        return (torch.from_numpy, (value.detach().numpy(),)) if is_tensor else NotImplemented


def _pickled(value: Any, take_array: Callable[[Any], None] | None = None) -> bytes:
    _Pickler(file := io.BytesIO(), 5, buffer_callback=take_array).dump(value)
    return file.getvalue()


def _send(connection: Connection, value: Any) -> None:
    """Arrays go straight from their own memory, with the lock released."""
    arrays: list[pickle.PickleBuffer] = []
    connection.send((_pickled(value, arrays.append), len(arrays)))
    for array in arrays:
        connection.send_bytes(array.raw())


def _receive(connection: Connection) -> Any:
    pickled, count = connection.recv()
    return pickle.loads(pickled, buffers=[bytearray(connection.recv_bytes()) for _ in range(count)])
