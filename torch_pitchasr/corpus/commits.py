"""Outputs on their way into a folder. Any thread or process may take some of them there."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch_pitchasr.corpus.formats import Encoded, encode
from torch_pitchasr.corpus.journal import Record, append_to_journal
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.io.outputs import JOURNAL


class Entry(NamedTuple):
    record: Record
    stem: str
    """Of its files' names."""
    output: Any


def save(
    folder: Path, format: str, framing: Framing | None, entries: Sequence[Entry]
) -> dict[str, str]:
    """It gives the ids of the outputs that the format cannot hold, each with the cause."""
    outputs = {entry.record["id"]: entry.output for entry in entries}
    stems = {entry.record["id"]: entry.stem for entry in entries}
    encoded = encode(format, outputs, stems, framing)
    commit(folder, [entry.record for entry in entries], encoded)
    return encoded.failures


def commit(folder: Path, records: Sequence[Record], encoded: Encoded) -> None:
    """The records go first, so that no file is without one."""
    if not encoded.locations:
        return
    for path in encoded.files:
        (folder / path).unlink(missing_ok=True)  # Or the new record would vouch for it.
    placed = (record for record in records if record["id"] in encoded.locations)
    append_to_journal(folder / JOURNAL, [r | {"files": encoded.locations[r["id"]]} for r in placed])
    for path, content in encoded.files.items():
        write_bytes(folder / path, content)
