"""The one place where text files that people save are decoded."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

MAX_TEXT_BYTES = 1 << 30

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text with Unix line ends. It may be gzipped.

    A byte-order mark decides the encoding, then ``encoding``, and otherwise it is UTF-8 or UTF-16.
    Code pages cannot be told apart, so they are never guessed.
    """
    with path.open("rb") as file:
        content = _bounded(file, path)
    if content[:2] == b"\x1f\x8b":
        try:
            content = _bounded(gzip.GzipFile(fileobj=io.BytesIO(content)), path)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path}: damaged gzip data ({error})") from error
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None:
        even, odd = content[:200:2].count(0), content[1:200:2].count(0)
        wide = abs(even - odd) > len(content[:200]) / 4
        encoding = ("utf-16-be" if even > odd else "utf-16-le") if wide else "utf-8"
    try:
        text = content.decode(encoding)
    except LookupError as error:
        raise ValueError(f"{path}: {error}") from error
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}: not {encoding} text; save it as UTF-8, or state its encoding "
            "(for example --encoding cp1252)"
        ) from error
    text = text.rstrip("\x00\x1a")  # DOS editors mark the end of a file.
    if "\0" in text:
        raise ValueError(f"{path}: holds NUL characters, so it is not a text file")
    return re.sub(r"\r*\n|\r", "\n", text.replace("\ufeff", ""))


def numbered_lines(path: Path, encoding: str | None = None) -> list[tuple[str, str]]:
    """Each line that is not blank, stripped, after its place for messages: ``file, line 3``."""
    lines = enumerate(map(str.strip, read_text(path, encoding).split("\n")), 1)
    return [(f"{path}, line {number}", line) for number, line in lines if line]


def _bounded(file: io.BufferedIOBase, path: Path) -> bytes:
    content = bytearray()
    while part := file.read(1 << 20):
        content += part
        if len(content) > MAX_TEXT_BYTES:
            raise ValueError(f"{path}: more than {MAX_TEXT_BYTES >> 30} GiB of text")
    return bytes(content)
