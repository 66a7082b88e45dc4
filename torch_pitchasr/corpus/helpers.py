"""Processes that take Python's share of a job, so that it keeps no GPU waiting.

They are forks, which start at once and have the model already. The standard pool would copy
every array under the interpreter's lock, and its processes would outlive a parent that is killed.
"""

import copy
import gc
import multiprocessing
import signal
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from queue import SimpleQueue
from socket import socket, socketpair
from typing import Any, TypeVar

import torch
from torch import nn

from torch_pitchasr.corpus.messages import receive, send

T = TypeVar("T")
_ITEMS_FOR_A_CALL = 16


def portions(items: Iterable[T]) -> Iterator[list[T]]:
    """Small enough that a batch keeps all the processes busy."""
    left = iter(items)
    while some := list(islice(left, _ITEMS_FOR_A_CALL)):
        yield some


def _can_fork() -> bool:
    """A ``DataLoader``'s worker cannot, nor can Windows."""
    has_fork = "fork" in multiprocessing.get_all_start_methods()
    return has_fork and not multiprocessing.current_process().daemon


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
        if self.are_running or not count or not _can_fork():
            yield
            return
        on_host = self.model
        if on_host is not None and not all(own.is_cpu for own in on_host.parameters()):
            on_host = copy.deepcopy(on_host).cpu()
        self._idle, ours = SimpleQueue[socket](), list[socket]()
        with ExitStack() as stack:
            if not gc.get_freeze_count():
                gc.freeze()  # Or each full collection would walk through all of torch.
                stack.callback(gc.unfreeze)
            for _ in range(count):
                connection, theirs = socketpair()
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
            send(connection, (function, arguments))
            result, error = receive(connection)
        except (EOFError, OSError) as cause:
            raise ChildProcessError("a helper process has ended; try fewer --workers") from cause
        finally:
            self._idle.put(connection)
        if error:
            raise error
        return result


class _TheModel:
    """Sent in its place."""


def _serve(model: nn.Module | None, connection: socket, parents: list[socket]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.freeze()  # The parent's garbage may lie on a GPU, which a fork must not touch.
    torch.set_num_threads(1)
    for end in parents:
        end.close()  # Or the parent's death would go unnoticed.
    with suppress(EOFError, OSError), torch.no_grad(), torch.device("cpu"):
        while True:
            function, arguments = receive(connection)
            try:
                answer: Any = function(*(model if a is _TheModel else a for a in arguments)), None
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = None, error
            send(connection, answer)
