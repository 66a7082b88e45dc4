"""The progress bar of a corpus run."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int | None, visible: bool) -> Iterator[Callable[[int, float], None]]:
    """Yields ``update(utterances just finished, their seconds of audio)``."""
    if not visible:
        yield lambda _count, _seconds: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = BarColumn(), MofNCompleteColumn(), "{task.description}", TimeRemainingColumn(), "left"
    started, heard = time.perf_counter(), 0.0
    # On a terminal, printed results must scroll above the bar; otherwise they go their own way.
    with Progress(
        *columns, console=Console(stderr=True), redirect_stdout=sys.stdout.isatty()
    ) as bar:
        task = bar.add_task("", total=total)

        def update(count: int, seconds: float) -> None:
            nonlocal heard
            heard += seconds
            speed = heard / (time.perf_counter() - started)
            bar.update(task, advance=count, description=f"{speed:.0f} x real time")

        yield update
