"""Outputs as tables that `datasets` opens, beside the other columns of their inputs."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from torch_pitchasr.io.records import column_name, field
from torch_pitchasr.io.shards.arrow import TableRow, pyarrow
from torch_pitchasr.io.utterances import Utterance

FORMAT_VERSION = 1
_ROW_GROUP_BYTES = 1 << 20
"""What is read to get one row."""
_OF_DATASETS = b"huggingface"


def table_of(utterances: Sequence[Utterance], cells: Sequence[Mapping[str, Any]]) -> Any:
    """An input's column whose name is taken is called ``input_NAME``, but for an id in text."""
    arrow, others = pyarrow(), _others(utterances)
    columns = {"id": arrow.array([utterance.id for utterance in utterances], "string")}
    columns |= {name: _column([own[name] for own in cells]) for name in cells[0]}
    features = _features(others.schema)
    for name in others.column_names:
        if name != "id" or not _is_text(others[name].type):
            kept = name
            while kept in columns:
                kept = f"input_{kept}"
            columns[kept] = others[name]
    features = {
        name: kind for name, kind in features.items() if name in columns.keys() - {"id", *cells[0]}
    }
    features |= {"audio": {"_type": "Audio"}} if "audio" in cells[0] else {}
    return arrow.table(columns, metadata=_metadata(features))


def _column(values: Sequence[Any]) -> Any:
    """Of audio files, of numbers, or of arrays with a row for each frame."""
    arrow = pyarrow()
    if isinstance(values[0], dict):
        return arrow.array(values, arrow.struct({"bytes": arrow.binary(), "path": arrow.string()}))
    if not values[0].ndim:
        return arrow.array(np.stack(values))
    joined = np.concatenate(values)
    frames = arrow.array(joined.ravel())
    if joined.ndim == 2:
        frames = arrow.FixedSizeListArray.from_arrays(frames, joined.shape[1])
    return arrow.ListArray.from_arrays(np.cumsum([0, *map(len, values)], dtype=np.int32), frames)


def _others(utterances: Sequence[Utterance]) -> Any:
    def table_behind(utterance: Utterance) -> int:
        own = utterance.row and utterance.row.others
        return id(own.table) if isinstance(own, TableRow) else 0

    arrow, tables = pyarrow(), []
    for is_of_a_table, group in groupby(utterances, table_behind):
        rows: list[Any] = list(group)
        if is_of_a_table and (source := rows[0].row.others.table).num_columns:
            taken = source.take([utterance.row.others.number for utterance in rows])
            tables.append(arrow.table(taken))
        else:
            records = list(map(_record, rows))
            names = dict.fromkeys(name for record in records for name in record)
            tables.append(arrow.table({n: _inferred([r.get(n) for r in records]) for n in names}))
    schema = common_schema(table.schema for table in tables)
    return arrow.concat_tables([conformed(table, schema) for table in tables])


def _record(utterance: Utterance) -> dict[str, Any]:
    own = utterance.row and utterance.row.others
    given = own if isinstance(own, Mapping) else utterance.columns
    record = {"id": utterance.id} | {str(name): value for name, value in given.items()}
    names = {column_name(name): name for name in record}
    if utterance.words is not None and not field(names, "text"):
        record["text"] = utterance.transcript.text
    if utterance.speaker and not field(names, "speaker"):
        record["speaker"] = utterance.speaker
    return record


def _inferred(values: Sequence[Any]) -> Any:
    """Values that have no type in common become text."""
    arrow = pyarrow()
    try:
        column = arrow.array(values)
        arrow.parquet.ParquetWriter(arrow.BufferOutputStream(), arrow.schema({"": column.type}))
    except (arrow.ArrowException, ValueError, TypeError, OverflowError):
        return _as_text(values)
    return column


def _as_text(values: Sequence[Any]) -> Any:
    def text(value: Any) -> str:
        plain = (
            value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)
        )
        return plain.encode(errors="backslashreplace").decode()

    return pyarrow().array([None if value is None else text(value) for value in values], "string")


def _is_text(kind: Any) -> bool:
    return pyarrow().types.is_string(kind) or pyarrow().types.is_large_string(kind)


def _features(schema: Any) -> dict[str, Any]:
    """What `datasets` knows of the columns, such as the names of classes."""
    try:
        return dict(json.loads(schema.metadata[_OF_DATASETS])["info"]["features"])
    except (ValueError, KeyError, TypeError):
        return {}


def _metadata(features: Mapping[str, Any]) -> dict[bytes, str]:
    described = json.dumps({"info": {"features": features}}, sort_keys=True)
    return {_OF_DATASETS: described, b"format_version": str(FORMAT_VERSION)}


def common_schema(schemas: Iterable[Any]) -> Any:
    """Every column of them, in the narrowest type that holds all its values, or else as text."""
    arrow, kinds, features = pyarrow(), dict[str, Any](), dict[str, Any]()
    for schema in schemas:
        features = _features(schema) | features
        for column in schema:
            if (kind := kinds.setdefault(column.name, column.type)) != column.type:
                both = [arrow.schema({"": own}) for own in (kind, column.type)]
                try:
                    kinds[column.name] = arrow.unify_schemas(both, promote_options="permissive")[
                        0
                    ].type
                except arrow.ArrowException:
                    kinds[column.name] = arrow.string()
    return arrow.schema(kinds, _metadata(features))


def conformed(table: Any, schema: Any) -> Any:
    arrow = pyarrow()

    def column(name: str, kind: Any) -> Any:
        if name not in table.column_names:
            return arrow.nulls(len(table), kind)
        if table[name].type == kind:
            return table[name]
        values = table[name].to_pylist()
        return _as_text(values) if _is_text(kind) else arrow.array(values, kind)

    return arrow.table([column(own.name, own.type) for own in schema], schema=schema)


def encoded(table: Any) -> memoryview:
    """Features and coded audio gain little from compression, which would take most of the time."""
    arrow = pyarrow()
    buffer, rows = arrow.BufferOutputStream(), _ROW_GROUP_BYTES * len(table) // (table.nbytes + 1)
    flat = [column.name for column in table.schema if not arrow.types.is_nested(column.type)]
    arrow.parquet.write_table(
        table, buffer, max(1, rows), compression="none", use_dictionary=flat, write_statistics=flat
    )
    return memoryview(buffer.getvalue())


class ShardReader:
    """It keeps the ids of the shards that it has met, and the last row group."""

    def __init__(self) -> None:
        self._places: dict[Path, Any] = {}
        self._last: tuple[Any, Any] = None, None

    def __reduce__(self) -> tuple[Any, ...]:
        return ShardReader, ()

    def row(self, path: Path, name: str, ours: Sequence[str]) -> dict[str, Any]:
        """The columns that are ``ours`` come first, as arrays or as the bytes of an audio file."""
        parquet = pyarrow().parquet
        if path not in self._places:
            with parquet.ParquetFile(path) as file:
                sizes = [file.metadata.row_group(n).num_rows for n in range(file.num_row_groups)]
                ids = file.read(["id"], use_threads=False)["id"]
                self._places[path] = file.metadata, np.cumsum([0, *sizes]), ids
        metadata, starts, ids = self._places[path]
        if (number := ids.index(name).as_py()) < 0:
            raise ValueError("it has no such row")
        group = int(np.searchsorted(starts, number, "right")) - 1
        if self._last[0] != (path, group):
            with parquet.ParquetFile(path, metadata=metadata) as file:
                self._last = (path, group), file.read_row_group(group, use_threads=False)
        row = self._last[1].slice(number - starts[group], 1)
        return {own: _value(row[own][0]) for own in ours} | row.drop_columns(
            ["id", *ours]
        ).to_pylist()[0]


def _value(cell: Any) -> Any:
    types = pyarrow().types
    if types.is_struct(cell.type):
        return cell["bytes"].as_py()
    if not types.is_list(cell.type):
        return np.array(cell.as_py())
    if types.is_fixed_size_list(cell.values.type):
        return cell.values.flatten().to_numpy().reshape(len(cell.values), -1)
    return cell.values.to_numpy()
