"""Inputs matched with what a folder already holds, so that none is doubled and none is lost."""

import filecmp
import hashlib
import os
import stat
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from torch_pitchasr.corpus.journal import Journal, Record
from torch_pitchasr.io.atomic import STANDARD_STREAM
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.utterances import Utterance, with_unique_ids

Stretch = tuple[object, ...]


def origin_of(utterance: Utterance, labels: object = None) -> Record:
    """What an output was made from. If any of it changes, the output is made again.

    ``labels`` is whatever else the output depends on.
    """
    channel = list(utterance.channel) if isinstance(utterance.channel, tuple) else utterance.channel
    words = labels is not None and hashlib.sha256(repr(labels).encode()).hexdigest()[:16]
    rare = {"in_samples": utterance.in_samples, "offset": utterance.archive_offset, "words": words}
    origin = _stamped(utterance) | {"start": utterance.start, "end": utterance.end}
    return origin | {"channel": channel} | {name: value for name, value in rare.items() if value}


def _stamped(utterance: Utterance) -> Record:
    source, row, stamp = utterance.source, utterance.row, None
    if row is not None and row.audio is not None:
        if row.stamp:
            return {"source": str(Path(source).absolute()), "stamp": row.stamp, "row": row.number}
        is_coded = isinstance(row.audio, bytes)
        stamp = [zlib.crc32(row.audio)] if is_coded else list(row.audio[1:])  # type: ignore[arg-type]
    elif isinstance(source, Path):
        try:
            if source == STANDARD_STREAM or stat.S_ISFIFO((status := source.stat()).st_mode):
                stamp = [0, time.time_ns()]  # What a pipe holds is new each time.
            else:
                source, stamp = source.absolute(), [status.st_size, status.st_mtime_ns]
        except (OSError, ValueError):
            pass  # Reading it will say why.
    return {"source": str(source), "stamp": stamp}


def stretch_of(origin: Record) -> Stretch:
    """Which audio a record is of, by whatever path its file was reached."""
    part = origin["start"], origin["end"], str(origin["channel"]), origin.get("offset")
    return real_path(origin["source"]), *part, origin.get("row")


def _path_and_stretch(origin: Record) -> Stretch:
    return origin["source"], *stretch_of(origin)


def real_path(path: str | Path) -> str:
    return os.path.realpath(path) if "\0" not in str(path) else str(path)


def without_own_outputs(corpus: Corpus, folder: Path, has_written: Callable[[str], bool]) -> Corpus:
    """A search of the inputs also finds what was written to an output folder inside them."""
    home = real_path(folder) + os.sep

    def is_ours(path: str | Path) -> bool:
        return (real := real_path(path)).startswith(home) and has_written(real.removeprefix(home))

    listed = [utterance for utterance in corpus.listed if not is_ours(utterance.source)]
    shards = [shard for shard in corpus.shards if not is_ours(shard.path)]
    if (corpus.listed or corpus.shards) and not (listed or shards):
        raise ValueError(f"{folder}: every input was written there by this job; choose another")
    return corpus.replaced(listed=listed, shards=shards)


def with_recorded_ids(
    utterances: Sequence[Utterance], origins: Sequence[Record], records: Mapping[str, Record]
) -> list[Utterance]:
    """An id that was made from a file's name depends on the other inputs. The folder's stands.

    A new file does not get the id of another recording that is still there.
    """
    if not utterances:
        return []
    ids = ["" if utterance.id_is_made else utterance.id for utterance in utterances]
    # Two links to one file may each have an id, so the same path counts before the same file.
    for key in _path_and_stretch, stretch_of:
        used = set(ids)
        free = {key(record): name for name, record in records.items() if name not in used}
        ids = [name or free.pop(key(origin), "") for name, origin in zip(ids, origins, strict=True)]

    def is_taken(name: str, utterance: Utterance) -> bool:
        return name in records and _is_another(records[name]["source"], utterance.source)

    renamed = [u.replaced(id=name) for u, name in zip(utterances, ids, strict=True)]
    return with_unique_ids(renamed, is_taken)


def recorded_id(name: str, origin: Record, journal: Journal) -> str:
    """A row keeps the id that it has in the folder, and does not get that of another's row."""
    if (own := journal.of_row(origin)) and own["stamp"] == origin["stamp"]:
        return own["id"]
    if (holder := journal.get(name)) is None:
        return name
    if holder["source"] == origin["source"]:
        is_taken = holder["stamp"] == origin["stamp"] and stretch_of(holder) != stretch_of(origin)
    else:
        is_taken = _is_another(holder["source"], origin["source"])
    digest = hashlib.sha256(repr(_path_and_stretch(origin)).encode()).hexdigest()[:8]
    return f"{name}_{digest}" if is_taken else name


def _is_another(recorded: str, source: str | Path) -> bool:
    """If what was recorded is gone, the corpus has moved, and the source takes its place."""
    try:
        return (
            not filecmp.cmp(recorded, source, shallow=False)
            if Path(source).is_file()
            else Path(recorded).is_file()
        )
    except (OSError, ValueError):
        return False
