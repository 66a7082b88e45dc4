"""One script under this release and under an earlier one, each in a process that waits its turn."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def in_checkouts(
    earlier: Path | None, script: str, *arguments: str | Path
) -> Iterator[Callable[[str], list[list[float]]]]:
    """Yields what gives each a line, and returns the numbers that each answers."""

    def ask(line: str) -> list[list[float]]:
        answers = []
        for process in processes:
            print(line, file=process.stdin)
            answers.append(list(map(float, process.stdout.readline().split())))
        return answers

    # Without -P, a benchmark beside the script would hide any library of its name.
    command, pipe = [sys.executable, "-P", script, *arguments], subprocess.PIPE
    with ExitStack() as stack:
        processes = []
        for checkout in filter(None, [Path(__file__).parents[1], earlier]):
            environment = os.environ | {"PYTHONPATH": str(checkout)}
            started = subprocess.Popen(
                command, bufsize=1, stdin=pipe, stdout=pipe, env=environment, text=True
            )
            processes.append(stack.enter_context(started))
        yield ask
