"""Parquet and Arrow files with their audio in a column, as Hugging Face's datasets are kept."""

import importlib.util
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch_pitchasr.io.records import FIELDS, column_name
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.utterances import Utterance

ROWS_AT_ONCE = 32
_BUFFER_BYTES = 1 << 20
AUDIO_COLUMNS = ("audio", "waveform", "wav", "speech", "flac", "mp3", "opus", "ogg", "bytes")


class TableRow(NamedTuple):
    """Its columns keep their types."""

    table: Any
    number: int


def pyarrow() -> Any:
    if importlib.util.find_spec("pyarrow") is None:
        raise ModuleNotFoundError(
            "Parquet and Arrow need this package's parquet extra, or pip install pyarrow"
        )
    importlib.import_module("pyarrow.parquet")
    return importlib.import_module("pyarrow")


def _audio_column(schema: Any) -> str | None:
    """One of the usual names, or else the first that looks as audio does. A manifest has none."""
    types = pyarrow().types

    def is_audio(kind: Any) -> bool:
        return types.is_struct(kind) and any(part.name in ("bytes", "array") for part in kind)

    names = {column_name(name): name for name in schema.names}
    usual = (names[name] for name in AUDIO_COLUMNS if name in names)
    found = next(usual, None) or next((c.name for c in schema if is_audio(c.type)), None)
    if found is None and names.keys().isdisjoint(FIELDS["path"].split()):
        raise ValueError(f"no column of audio among {', '.join(schema.names)}")
    return found


def _cell(cell: Any) -> Any:
    """As a list, samples would take thirty bytes each."""
    types = pyarrow().types
    if cell.is_valid and types.is_struct(cell.type):
        return {name: _cell(value) for name, value in cell.items()}
    if cell.is_valid and hasattr(cell, "values") and types.is_primitive(cell.values.type):
        return cell.values.to_numpy(zero_copy_only=False)
    return cell.as_py()


class Tables(Shard):
    def rows_of(self, tables: Iterable[Any], first: int = 0) -> Iterator[Utterance]:
        arrow = pyarrow()
        for table in tables:
            audio = _audio_column(table.schema)
            # A copy, since a view would keep all the audio of an Arrow file's batch.
            others = table.select([name for name in table.schema.names if name != audio])
            others = (
                others.take(arrow.array(range(len(table)), "int32"))
                if others.num_columns
                else others
            )
            plain = [
                c.name
                for c in others.schema
                if not arrow.types.is_nested(c.type) and not arrow.types.is_temporal(c.type)
            ]
            cells = table.column(audio) if audio else None
            for number, columns in enumerate(others.select(plain).to_pylist()):
                own = None if cells is None else _cell(cells[number])
                if cells is not None and own is None:
                    yield self.damaged("it has no audio", first + number)
                else:
                    yield self.utterance(first + number, own, columns, TableRow(others, number))
            first += len(table)


def _errors() -> tuple[type[Exception], ...]:
    return OSError, ValueError, pyarrow().ArrowException


class ParquetFile(Tables):
    def __iter__(self) -> Iterator[Utterance]:
        errors = _errors()
        try:
            with self.path.open("rb") as opened:
                file = pyarrow().parquet.ParquetFile(
                    opened, buffer_size=_BUFFER_BYTES, pre_buffer=False
                )
                _audio_column(file.schema_arrow)
                yield from self._groups(file)
        except errors as error:
            yield self.damaged(getattr(error, "strerror", None) or f"unreadable Parquet ({error})")

    def _groups(self, file: Any) -> Iterator[Utterance]:
        """Each row group can be read without the others."""
        stop = 0
        for group in range(file.num_row_groups):
            reached, stop = stop, stop + file.metadata.row_group(group).num_rows
            try:
                batches = file.iter_batches(ROWS_AT_ONCE, [group], use_threads=False)
                for utterance in self.rows_of(batches, reached):
                    yield utterance
                    reached += 1
            except _errors() as error:
                yield self.damaged(f"rows {reached} to {stop - 1} are damaged ({error})")


class ArrowFile(Tables):
    def __iter__(self) -> Iterator[Utterance]:
        errors, reached = _errors(), 0
        try:
            for utterance in self.rows_of(self._batches()):
                yield utterance
                reached += 1
        except errors as error:
            cause = getattr(error, "strerror", None) or f"unreadable from row {reached} ({error})"
            yield self.damaged(cause)

    def _batches(self) -> Iterator[Any]:
        ipc = pyarrow().ipc
        with self.path.open("rb") as file:
            if file.peek(6).startswith(b"ARROW1"):
                reader = ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                batches = ipc.open_stream(file)
            for batch in batches:
                batch.validate(full=True)  # Its offsets are used as they lie in the file.
                yield batch
