"""Writes that either finish or leave nothing behind."""

import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".pitchasr-partial"
STANDARD_STREAM = Path("-")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces ``path`` only if the block succeeds."""
    path = Path(path)
    if path.exists() and not path.is_file() and not path.is_dir():
        yield path  # A pipe or a device such as /dev/stdout cannot be replaced.
        return
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"cannot write it: {cause}", str(path)) from error
    finally:
        if partial.exists():
            partial.unlink()


def write_bytes(path: str | Path, content: bytes | memoryview) -> None:
    if Path(path) == STANDARD_STREAM:
        return write_parts(path, [content])
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_parts(path: str | Path, parts: Iterable[bytes | memoryview]) -> None:
    """Standard output gets each part as it comes."""
    if Path(path) == STANDARD_STREAM:
        sys.stdout.flush()
        for part in parts:
            sys.stdout.buffer.write(part)
            sys.stdout.buffer.flush()
        return
    with replacing(path) as partial, partial.open("wb") as file:
        file.writelines(parts)


def write_text(path: str | Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "surrogateescape"))


def write_lines(path: str | Path, lines: Iterable[str]) -> None:
    write_parts(path, (f"{line}\n".encode("utf-8", "surrogateescape") for line in lines))
