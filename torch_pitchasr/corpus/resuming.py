"""Inputs matched with what a folder already holds, so that none is doubled and none is lost."""

import filecmp
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_pitchasr.io.utterances import Utterance, with_unique_ids

Record = dict[str, Any]
Stretch = tuple[object, ...]


def stretch_of(origin: Record) -> Stretch:
    """Which audio a record is of, by whatever path its file was reached."""
    part = origin["start"], origin["end"], str(origin["channel"]), origin.get("offset")
    return real_path(origin["source"]), *part


def _path_and_stretch(origin: Record) -> Stretch:
    return origin["source"], *stretch_of(origin)


def real_path(path: str | Path) -> str:
    return os.path.realpath(path) if "\0" not in str(path) else str(path)


def without_own_outputs(
    utterances: Sequence[Utterance], folder: Path, written: set[str]
) -> list[Utterance]:
    """A search of the inputs also finds what was ``written`` to an output folder inside them."""
    home = Path(real_path(folder))
    own = {str(home / path) for path in written}
    kept = [u for u in utterances if real_path(u.source) not in own]
    if utterances and not kept:
        raise ValueError(f"{folder}: every input was written there by this job; choose another")
    return kept


def with_recorded_ids(
    utterances: Sequence[Utterance], origins: Sequence[Record], records: Mapping[str, Record]
) -> list[Utterance]:
    """An id that was made from a file's name depends on the other inputs. The folder's stands.

    A new file does not get the id of another recording that is still there.
    """
    ids = ["" if utterance.id_is_made else utterance.id for utterance in utterances]
    # Two links to one file may each have an id, so the same path counts before the same file.
    for key in _path_and_stretch, stretch_of:
        used = set(ids)
        free = {key(record): name for name, record in records.items() if name not in used}
        ids = [name or free.pop(key(origin), "") for name, origin in zip(ids, origins, strict=True)]

    def is_taken(name: str, utterance: Utterance) -> bool:
        if name not in records:
            return False
        try:
            return not filecmp.cmp(records[name]["source"], utterance.source, shallow=False)
        except (OSError, ValueError):
            return False  # The corpus has moved, and this takes its place.

    renamed = [u.replaced(id=name) for u, name in zip(utterances, ids, strict=True)]
    return with_unique_ids(renamed, is_taken)
