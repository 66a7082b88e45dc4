"""An output folder of Parquet shards, each of which holds the rows of some seconds of work."""

import time
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from torch_pitchasr.corpus.commits import commit
from torch_pitchasr.corpus.formats import Encoded
from torch_pitchasr.corpus.helpers import portions
from torch_pitchasr.corpus.journal import Record
from torch_pitchasr.corpus.resuming import origin_of
from torch_pitchasr.corpus.store import Group, Store
from torch_pitchasr.data.shards import rank
from torch_pitchasr.io import parquet
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.io.encoding import Audio, audio_bytes
from torch_pitchasr.io.shards.arrow import pyarrow
from torch_pitchasr.io.utterances import Utterance

_SHARD_BYTES, _SHARD_ROWS, _SHARD_SECONDS = 128e6, 5000, 30.0
"""A shard is written when it reaches any of these. The last is the most work that a kill loses."""


def store_for(folder: Path, format: str, *arguments: Any, **options: Any) -> Store:
    return (ParquetStore if format == "parquet" else Store)(folder, format, *arguments, **options)


class ParquetStore(Store):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        pyarrow()
        super().__init__(*arguments, **options)
        self._held: list[tuple[Utterance, Record]] = []
        self._cells: list[dict[str, Any]] = []
        self._bytes, self._due = 0, 0.0

    def origin(self, utterance: Utterance) -> Record:
        """An output holds what the manifest says of it, too."""
        is_stamped = utterance.is_in_shard and utterance.row.stamp  # type: ignore[union-attr]
        return origin_of(
            utterance,
            None if is_stamped else (utterance.transcript, utterance.speaker, utterance.columns),
        )

    def write(self, group: Group) -> None:
        for (utterance, output), cells in zip(group, self._cells_of(group), strict=True):
            record = self.record(utterance, output)
            if isinstance(cells, ValueError):
                self.count([record], {utterance.id: str(cells)})
                continue
            self._held.append((utterance, record))
            self._cells.append(cells)
            arrays = [output.samples] if isinstance(output, Audio) else output.values()
            self._bytes += sum(array.nbytes for array in arrays)
        is_full = self._bytes > _SHARD_BYTES or len(self._held) >= _SHARD_ROWS
        if is_full or time.monotonic() > self._due:
            self.flush()

    def _cells_of(self, group: Group) -> list[dict[str, Any] | ValueError]:
        if not any(isinstance(output, Audio) for _, output in group):
            return [arrays for _, arrays in group]
        named = portions((utterance.id, audio) for utterance, audio in group)
        return list(chain.from_iterable(self.spread(_audio_cells, list(named))))

    def flush(self) -> None:
        if not self._held:
            return
        # By this name `datasets` knows the shards from the folder's other files.
        path, utterances = f"train-{time.time_ns():x}-{rank()}.parquet", [u for u, _ in self._held]
        content = parquet.encoded(parquet.table_of(utterances, self._cells))
        places = {u.id: dict.fromkeys(self._cells[0], (path, 0)) for u in utterances}
        records = [record for _, record in self._held]
        commit(self.folder, records, Encoded({path: content}, places, {}))
        self.count(records, {})
        self._held, self._cells, self._bytes = [], [], 0
        self._due = time.monotonic() + _SHARD_SECONDS

    def write_index(self) -> None:
        """Readers take every shard as it is, so each gets the same columns and only live rows."""
        paths = sorted(p for p in self._files_of_its_kind() if self.journal.has_written(p.name))
        arrow, counts = pyarrow(), dict.fromkeys(paths, 0)
        for path, _ in self._rows():
            counts[path] += 1
        for path in (path for path in paths if not counts[path]):
            path.unlink()
        schema = parquet.common_schema(arrow.parquet.read_schema(p) for p in paths if counts[p])
        for path in (path for path in paths if counts[path]):
            with arrow.parquet.ParquetFile(path) as file:
                is_whole = file.metadata.num_rows == counts[path]
                if is_whole and file.schema_arrow.equals(schema, check_metadata=True):
                    continue
                table = file.read()
            if not is_whole:
                table = table.filter(
                    [self._is_live(name, path) for name in table["id"].to_pylist()]
                )
            write_bytes(path, parquet.encoded(parquet.conformed(table, schema)))
        super().write_index()

    def _rows(self) -> Iterator[tuple[Path, str]]:
        return ((self._shard_of(record), record["id"]) for record in self.finished())

    def _shard_of(self, record: Record) -> Path:
        return self.folder / next(iter(record["files"].values()))[0]

    def _is_live(self, name: str, path: Path) -> bool:
        record = self.journal.get(name)
        return record is not None and self._shard_of(record) == path and self.is_current(record)


def _audio_cells(named: list[tuple[str, Audio]]) -> list[dict[str, Any] | ValueError]:
    cells: list[dict[str, Any] | ValueError] = []
    for name, audio in named:
        try:
            cells.append({"audio": {"bytes": audio_bytes(*audio), "path": name + audio.suffix}})
        except ValueError as error:
            cells.append(error)
    return cells
