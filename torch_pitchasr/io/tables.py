"""Manifests of one row an utterance: CSV, TSV and LJSpeech's."""

import csv
import io
import os
from collections.abc import Iterator
from pathlib import Path

from torch_pitchasr.io.records import FIELDS, column_name, utterance_of
from torch_pitchasr.io.text import numbered_lines, read_text
from torch_pitchasr.io.utterances import Utterance, locate

_MAX_TITLE_LINES = 30


def read_delimited(path: Path, encoding: str | None = None) -> Iterator[Utterance]:
    """A table whose header names a path column. Lines above the header are a title."""
    lines = read_text(path, encoding).split("\n")
    first, delimiter, header = _find_header(lines, path)
    rows = csv.reader(
        io.StringIO("\n".join(lines[first + 1 :])),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=False,
        # Common Voice leaves the quotation marks of its sentences as they are.
        quoting=csv.QUOTE_NONE
        if delimiter == "\t" and "client_id" in header and '"' not in lines[first]
        else csv.QUOTE_MINIMAL,
    )
    try:
        for row in rows:
            place = f"{path}, line {first + 1 + rows.line_num}"
            cells = [cell.strip() for cell in row]
            if not any(cells) or [column_name(cell) for cell in cells] == header:
                continue
            if any(cells[len(header) :]):
                raise ValueError(
                    f"{place}: {len(cells)} cells under {len(header)} headings; "
                    f"quote a cell that holds {delimiter!r}"
                )
            if any(delimiter in cell and "\n" in cell for cell in cells):
                raise ValueError(f"{place}: a quotation mark before this line is never closed")
            record = {
                name: cell
                for name, cell in zip(header, cells + [""] * len(header), strict=False)
                if name
            }
            yield utterance_of(record, path, place, comma=delimiter != ",")
    except csv.Error as error:
        raise ValueError(f"{path}, line {first + 1 + rows.line_num}: {error}") from error


def is_ljspeech(path: Path, encoding: str | None = None) -> bool:
    """Whether it has no header, and starts with the name of a recording and then a bar."""
    name, bar, _ = read_text(path, encoding).lstrip().partition("\n")[0].partition("|")
    has_recordings = (path.parent / "wavs").is_dir() or os.path.isfile(_wav(path, name))  # noqa: PTH113
    return bool(bar) and has_recordings and not has_header(path, encoding)


def read_ljspeech(path: Path, encoding: str | None = None) -> Iterator[Utterance]:
    """A name, the text, and perhaps the text with its numbers written out. Nothing is quoted."""
    for place, line in numbered_lines(path, encoding):
        name, *texts = (cell.strip() for cell in line.split("|"))
        if not name and not any(texts):  # A spreadsheet saves its empty rows and columns too.
            continue
        if not name or not texts or any(texts[2:]):
            raise ValueError(f"{place}: expected a name and one or two texts, with | between them")
        text = texts[:2][-1] or texts[0]
        yield Utterance(_wav(path, name), columns={"text": text}).with_script(text, path)


def _wav(table: Path, name: str) -> Path:
    file = f"{name.removesuffix('.wav')}.wav"
    in_wavs = table.parent / "wavs" / file
    return in_wavs if os.path.isfile(in_wavs) else locate(file, table)  # noqa: PTH113


def has_header(path: Path, encoding: str | None = None) -> bool:
    try:
        _find_header(read_text(path, encoding).split("\n"), path)
    except _NoHeader:
        return False
    return True


class _NoHeader(ValueError):
    pass


def _find_header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        splits = [
            (
                delimiter,
                [
                    column_name(cell)
                    for cell in next(csv.reader([line[:10000]], delimiter=delimiter), [])
                ],
            )
            for delimiter in "\t,;|"
        ]
        for delimiter, header in sorted(splits, key=lambda split: -len(split[1])):
            if set(header) & set(FIELDS["path"].split()):
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise ValueError(
                        f"{path}, line {index + 1}: two columns are called {twice[0]!r}"
                    )
                return index, delimiter, header
    raise _NoHeader(f"{path}: no header row with a column called path, audio, wav or file")
