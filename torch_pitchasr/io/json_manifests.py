"""Manifests in JSON: plain records as NeMo writes them, SpeechBrain's, and lhotse's."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_pitchasr.io.records import column_name, field, utterance_of
from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.io.utterances import Utterance

Record = dict[str, Any]


def read_json(path: Path, encoding: str | None = None) -> Iterator[Utterance]:
    recordings = None
    for place, record in _records(path, encoding):
        if "recording_id" in record and field(record, "path") is None:
            recordings = recordings or _recordings_beside(path, place, encoding)
            record["recording"] = recordings.get(str(record["recording_id"]))
        if record.keys() & {"sources", "recording", "tracks"}:
            record = _from_lhotse(record, place)
        record = _with_inner_audio(record)
        flat = {name: str(value).strip() for name, value in record.items() if value is not None}
        for name in "words", "channel":
            if isinstance(record.get(name), list):
                flat[name] = " ".join(map(str, record[name]))
        utterance = utterance_of(flat, path, place)
        yield utterance.replaced(listed_in=(path, _sibling(path))) if recordings else utterance


def _with_inner_audio(record: Record) -> Record:
    """SpeechBrain gives a segment as a file with a start and a stop, in samples."""
    for name, inner in record.items():
        if name in ("wav", "audio") and isinstance(inner, dict):
            span = {f"{end}_sample": inner.get(end) for end in ("start", "stop")}
            whole = span["start_sample"] == span["stop_sample"]
            return record | {name: inner.get("file", inner.get("path"))} | ({} if whole else span)
    return record


def _records(path: Path, encoding: str | None) -> Iterator[tuple[str, Record]]:
    lines = numbered_lines(path, encoding)
    if lines and (lines[0][1].startswith("[") or not lines[0][1].endswith("}")):
        lines = [(str(path), "\n".join(line for _, line in lines))]
    for place, line in lines:
        try:
            parsed = json.loads(line)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{place}: not a JSON record on one line ({error})") from error
        nested = isinstance(parsed, dict) and set(map(type, parsed.values())) == {dict}
        if nested and not parsed.keys() & {"wav", "audio"}:  # SpeechBrain's lie under their ids.
            parsed = [{"id": name, **record} for name, record in parsed.items()]
        for record in parsed if isinstance(parsed, list) else [parsed]:
            if not isinstance(record, dict):
                raise ValueError(f"{place}: expected a JSON object")
            yield place, {column_name(name): value for name, value in record.items()}


def _sibling(supervisions: Path) -> Path:
    return supervisions.with_name(supervisions.name.replace("supervisions", "recordings"))


def _recordings_beside(path: Path, place: str, encoding: str | None) -> dict[str, Record]:
    sibling = _sibling(path)
    if sibling == path or not sibling.exists():
        raise ValueError(f"{place}: lhotse supervisions need their recordings manifest beside them")
    return {str(record.get("id")): record for _, record in _records(sibling, encoding)}


def _channels(record: Record) -> list[int]:
    channel = record.get("channel")
    return [channel] if isinstance(channel, int) else list(channel or ())


def _own_supervisions(cut: Record) -> list[Record]:
    """In order of time. A cut also lists those of its neighbours, if they reach into it."""

    def belongs(part: Record) -> bool:
        start, end = part["start"], part["start"] + part["duration"]
        inside = min(end, cut["duration"]) - max(start, 0)
        elsewhere = (
            _channels(part) and _channels(cut) and set(_channels(part)).isdisjoint(_channels(cut))
        )
        return inside >= part["duration"] / 2 and not elsewhere

    named = [part for part in cut["supervisions"] if part.get("id") == cut["id"] and belongs(part)]
    spans_it = [p for p in named if abs(p["start"]) + abs(p["duration"] - cut["duration"]) < 0.01]
    return spans_it or sorted(filter(belongs, cut["supervisions"]), key=lambda part: part["start"])


def about_cut(record: Record) -> Record:
    """Its id and words, and whatever else it or its first supervision says in text."""
    spoken = _own_supervisions(record) if "supervisions" in record else [record]
    texts = [part["text"] for part in spoken if part.get("text") is not None]
    about = {**(spoken[0].get("custom") or {}), **spoken[0]} if spoken else {}
    own = {"id": record["id"], "text": " ".join(texts) if texts else None}
    return {name: value for name, value in about.items() if isinstance(value, str)} | own


def _from_lhotse(record: Record, place: str) -> Record:
    try:
        recording, channels = record.get("recording", record), _channels(record)
        (source,) = [s for s in recording["sources"] if set(channels) <= set(s["channels"])]
        if source["type"] != "file" or recording.get("transforms"):
            raise ValueError("only unchanged audio files are read")
        return about_cut(record) | {
            "path": source["source"],
            "start": record.get("start"),
            "duration": record.get("duration"),
            "channel": [source["channels"].index(channel) for channel in channels] or None,
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{place}: not a lhotse recording, supervision or cut of one audio file ({error})"
        ) from error
