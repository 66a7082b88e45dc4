"""What an output folder holds: a record for each utterance, however many there are."""

import json
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_pitchasr.data.shards import rank
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.io.scratch import scratch_database

Record = dict[str, Any]
_TABLES = """
CREATE TABLE records (id TEXT PRIMARY KEY, row TEXT, part TEXT, record TEXT);
CREATE INDEX by_row ON records (row) WHERE row IS NOT NULL;
CREATE TABLE files (name BLOB PRIMARY KEY) WITHOUT ROWID;
"""


def _row_of(origin: Record) -> str | None:
    return json.dumps([origin["source"], origin["row"]]) if "row" in origin else None


def append_to_journal(folder: Path, records: Sequence[Record]) -> None:
    part = f"{time.time_ns()}-{rank()}-{threading.get_native_id()}.json"
    write_text(folder / part, json.dumps(records))


class Journal(Mapping[str, Record]):
    """The latest record of each id, as of the last :meth:`read`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.is_whole = folder, True
        self._parts: set[str] = set()
        self._database = scratch_database(_TABLES)

    def __del__(self) -> None:
        self._database.close()

    def read(self) -> list[tuple[Record, Record]]:
        """Take in what has been added since. It gives the pairs among those that share an id."""
        new = {path.name for path in self.folder.glob("*.json")} - self._parts
        self._parts |= new
        ask, clashes = self._database.execute, []
        for part in sorted(new):
            try:
                for record in json.loads((self.folder / part).read_bytes()):
                    name, files = record["id"], {path for path, _ in record["files"].values()}
                    earlier = ask("SELECT part FROM records WHERE id = ?", (name,)).fetchone()
                    if earlier and earlier[0] in new:
                        clashes.append((self[name], record))
                    values = name, _row_of(record), part, json.dumps(record)
                    ask("REPLACE INTO records VALUES (?, ?, ?, ?)", values)
                    for path in files:
                        ask("INSERT OR IGNORE INTO files VALUES (?)", (os.fsencode(path),))
            except (ValueError, KeyError, TypeError):
                self.is_whole = False  # A power cut can empty a file. Its outputs are made again.
        return clashes

    def __getitem__(self, name: str) -> Record:
        if (record := self._first("id", name)) is None:
            raise KeyError(name)
        return record

    def __iter__(self) -> Iterator[str]:
        """In the order in which they were written."""
        return (name for (name,) in self._database.execute("SELECT id FROM records ORDER BY rowid"))

    def __len__(self) -> int:
        return self._database.execute("SELECT count(*) FROM records").fetchone()[0]

    def of_row(self, origin: Record) -> Record | None:
        return self._first("row", _row_of(origin))

    def _first(self, column: str, value: str | None) -> Record | None:
        found = self._database.execute(f"SELECT record FROM records WHERE {column} = ?", (value,))
        return next((json.loads(record) for (record,) in found.fetchall()), None)

    def has_written(self, path: str) -> bool:
        """Whether any record has claimed it, also for an output that was made again since."""
        found = self._database.execute("SELECT 1 FROM files WHERE name = ?", (os.fsencode(path),))
        return bool(found.fetchall())

    def in_order(self, key: Callable[[str], str] = str) -> Iterator[Record]:
        """By their ids."""
        self._database.create_function("sort_key", 1, key)
        found = self._database.execute("SELECT record FROM records ORDER BY sort_key(id)")
        return (json.loads(record) for (record,) in found)
