"""Manifests of one record an utterance: CSV, TSV and JSON Lines, NeMo's and lhotse's too."""

import csv
import io
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_pitchasr.hmm.lexicon import transcript_words
from torch_pitchasr.io.text import numbered_lines, read_text
from torch_pitchasr.io.utterances import Utterance, locate, seconds

# The names that each field goes by, the preferred one first.
_FIELDS = {
    "path": "path audio_filepath audio_path audio wav wav_filename "
    "file filepath file_path filename file_name",
    "id": "id utt_id utterance_id utt key",
    "text": "text transcript transcription words sentence wrd",
    "speaker": "speaker speaker_id spk_id spk client_id",
    "start": "start offset start_time",
    "end": "end end_time",
}
_MAX_TITLE_LINES = 30


def _column(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().strip('"').lower())


def _field(record: Mapping[str, str], field: str) -> str | None:
    return next((record[name] for name in _FIELDS[field].split() if name in record), None)


def _utterance(
    record: dict[str, str], manifest: Path, place: str, comma: bool = False
) -> Utterance:
    path, text = _field(record, "path"), _field(record, "text")
    if not path:
        raise ValueError(f"{place}: no audio path (a field called path, audio, wav or file)")
    start, end, channel = _field(record, "start"), _field(record, "end"), record.get("channel")
    begins = seconds(start, place, comma) if start else 0.0
    ends = seconds(end, place, comma) if end else None
    # A duration alone describes the whole file, often rounded, so it does not cut.
    if start and not end and record.get("duration"):
        ends = begins + seconds(record["duration"], place, comma)
    if channel and not channel.isdecimal():
        raise ValueError(f"{place}: the channel {channel!r} is not a number, counted from 0")
    return Utterance(
        locate(path, manifest),
        _field(record, "id") or "",
        None if text is None else transcript_words(text),
        _field(record, "speaker") or "",
        begins,
        ends,
        int(channel) if channel else None,
        record,
    )


def read_delimited(path: Path, encoding: str | None = None) -> Iterator[Utterance]:
    """A table whose header names a path column. Lines above the header are a title."""
    lines = read_text(path, encoding).split("\n")
    first, delimiter, header = _find_header(lines, path)
    rows = csv.reader(
        io.StringIO("\n".join(lines[first + 1 :])),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=False,
    )
    try:
        for row in rows:
            place = f"{path}, line {first + 1 + rows.line_num}"
            cells = [cell.strip() for cell in row]
            if not any(cells) or [_column(cell) for cell in cells] == header:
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
            yield _utterance(record, path, place, comma=delimiter != ",")
    except csv.Error as error:
        raise ValueError(f"{path}, line {first + 1 + rows.line_num}: {error}") from error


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
                    _column(cell)
                    for cell in next(csv.reader([line[:10000]], delimiter=delimiter), [])
                ],
            )
            for delimiter in "\t,;|"
        ]
        for delimiter, header in sorted(splits, key=lambda split: -len(split[1])):
            if set(header) & set(_FIELDS["path"].split()):
                if twice := [name for name in header if name and header.count(name) > 1]:
                    raise ValueError(
                        f"{path}, line {index + 1}: two columns are called {twice[0]!r}"
                    )
                return index, delimiter, header
    raise _NoHeader(f"{path}: no header row with a column called path, audio, wav or file")


def read_json_lines(path: Path, encoding: str | None = None) -> Iterator[Utterance]:
    """Plain records as NeMo writes them, or lhotse's recordings, supervisions or cuts."""
    recordings = None
    for place, record in _json_records(path, encoding):
        if "recording_id" in record and _field(record, "path") is None:
            recordings = recordings or _recordings_beside(path, place, encoding)
            record["recording"] = recordings.get(str(record["recording_id"]))
        if record.keys() & {"sources", "recording", "tracks"}:
            record = _from_lhotse(record, place)
        flat = {name: str(value).strip() for name, value in record.items() if value is not None}
        if isinstance(words := record.get("words"), list):
            flat["words"] = " ".join(map(str, words))
        yield _utterance(flat, path, place)


def _json_records(path: Path, encoding: str | None) -> Iterator[tuple[str, dict[str, Any]]]:
    lines = numbered_lines(path, encoding)
    if lines and lines[0][1].startswith("["):
        lines = [(str(path), "\n".join(line for _, line in lines))]
    for place, line in lines:
        try:
            parsed = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{place}: not a JSON record on one line ({error})") from error
        for record in parsed if isinstance(parsed, list) else [parsed]:
            if not isinstance(record, dict):
                raise ValueError(f"{place}: expected a JSON object")
            yield place, {_column(name): value for name, value in record.items()}


def _recordings_beside(path: Path, place: str, encoding: str | None) -> dict[str, dict[str, Any]]:
    sibling = path.with_name(path.name.replace("supervisions", "recordings"))
    if sibling == path or not sibling.exists():
        raise ValueError(f"{place}: lhotse supervisions need their recordings manifest beside them")
    return {str(record.get("id")): record for _, record in _json_records(sibling, encoding)}


def _from_lhotse(record: dict[str, Any], place: str) -> dict[str, Any]:
    try:
        recording = record.get("recording", record)
        channel = record.get("channel")
        channel = channel[0] if isinstance(channel, list) and len(channel) == 1 else channel
        single = isinstance(channel, int)
        (source,) = [s for s in recording["sources"] if not single or channel in s["channels"]]
        if source["type"] != "file" or recording.get("transforms"):
            raise ValueError("only unchanged audio files are read")
        spoken = record.get("supervisions", [record])
        texts = [part["text"] for part in spoken if part.get("text") is not None]
        about = {**(spoken[0].get("custom") or {}), **spoken[0]} if spoken else {}
        return {name: value for name, value in about.items() if isinstance(value, str)} | {
            "id": record["id"],
            "path": source["source"],
            "start": record.get("start"),
            "duration": record.get("duration"),
            "channel": source["channels"].index(channel) if single else None,
            "text": " ".join(texts) if texts else None,
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{place}: not a lhotse recording, supervision or cut of one audio file ({error})"
        ) from error
