"""The arrays of a corpus in one file, or on standard output."""

import csv
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torch_pitchasr.corpus.formats import Arrays, encode
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.atomic import write_parts
from torch_pitchasr.io.kaldi import archive_entry

SUFFIX_FORMATS = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".txt": "tsv",
    ".ark": "kaldi",
    ".npz": "npz",
    ".htk": "htk",
    ".pitchtier": "pitchtier",
}
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_one_file(
    path: Path, format: str, results: Iterable[tuple[str, Arrays]], framing: Framing
) -> None:
    """``format`` is one of those, or ``plain``: rows with tabs between them, and no header."""
    tabular = format in ("csv", "tsv", "plain")
    write_parts(path, (_rows if tabular else _binary)(format, results, framing))


def _binary(
    format: str, results: Iterable[tuple[str, Arrays]], framing: Framing
) -> Iterator[bytes | memoryview]:
    for name, arrays in results:
        if format == "kaldi":
            yield archive_entry(name, next(iter(arrays.values())))
        else:
            encoded = encode(format, {name: arrays}, {name: ""}, framing)
            if encoded.failures:
                raise ValueError(f"{name}: {encoded.failures[name]}")
            yield next(iter(encoded.files.values()))


def _rows(format: str, results: Iterable[tuple[str, Arrays]], framing: Framing) -> Iterator[bytes]:
    for index, (name, arrays) in enumerate(results):
        text, columns = io.StringIO(), Arrays()
        frames = len(next(iter(arrays.values())))
        for kind, array in arrays.items():
            columns |= (
                {kind: np.broadcast_to(array, frames)}
                if array.ndim < 2
                else {f"{kind}_{i}": c for i, c in enumerate(array.T)}
            )
        centres = (
            np.arange(frames) * framing.hop_length + framing.first_centre
        ) / framing.sample_rate
        patterns = [
            "%.3f",
            *({"f0": "%.2f", "voicing": "%.3f"}.get(kind, "%.6g") for kind in columns),
        ]
        cells = [
            np.char.mod(p, c) for p, c in zip(patterns, [centres, *columns.values()], strict=True)
        ]
        if format == "plain":
            text.writelines("\t".join([name, *row]) + "\n" for row in zip(*cells, strict=True))
        else:
            writer = csv.writer(
                text, delimiter="," if format == "csv" else "\t", lineterminator="\n"
            )
            writer.writerows([["id", "time", *columns]] * (index == 0))
            # A spreadsheet would run a name that starts like a formula.
            shown = f"'{name}" if name.startswith(_FORMULA_STARTS) else name
            writer.writerows([shown, *row] for row in zip(*cells, strict=True))
        yield text.getvalue().encode(errors="surrogateescape")
