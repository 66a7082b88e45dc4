"""Work that goes on beside the computation: reading before it, and writing after it."""

from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


def one_ahead(items: Generator[T, None, None]) -> Iterator[T]:
    """``items``, with the next being made while this one is used. None of them is None."""
    with closing(items), ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


def one_behind(items: Iterator[T]) -> Iterator[T]:
    """``items``, each only once the next has been made."""
    waiting = deque[T]()
    for item in items:
        waiting.append(item)
        if len(waiting) > 1:
            yield waiting.popleft()
    yield from waiting


@contextmanager
def in_background() -> Iterator[Callable[..., None]]:
    """Yields what runs a function later, in order. It waits while two are still to be done.

    Their errors are raised by a later call, or at the end.
    """
    pending: deque[Future[Any]] = deque()

    def later(function: Callable[..., Any], *arguments: Any) -> None:
        while pending and (pending[0].done() or len(pending) > 1):
            pending.popleft().result()
        pending.append(thread.submit(function, *arguments))

    with ThreadPoolExecutor(1) as thread:
        yield later
        for job in pending:
            job.result()
