"""An output folder, read back for training."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from torch_pitchasr.corpus.clips import transcribed
from torch_pitchasr.corpus.folder_settings import MANIFEST, read_manifest
from torch_pitchasr.corpus.formats import FORMAT_VERSION
from torch_pitchasr.corpus.journal import Record
from torch_pitchasr.corpus.reading import Reading
from torch_pitchasr.corpus.store import INDEX
from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.io.htk_features import read_htk_features
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.kaldi import archived_array
from torch_pitchasr.io.parquet import ShardReader
from torch_pitchasr.io.praat import pitch_points

_FORMATS = ("npz", "kaldi", "htk", "pitchtier", "parquet", "wav")
_ONE_FOR_EACH_FRAME = ("f0", "voicing", "vad")


class StoredFeatures(Dataset[dict[str, Any]]):
    """What `extract`, `pitch` or `enhance` wrote to a folder, in any format, in the order of ids.

    An item is a dict of its ``id``, its ``features`` and any other arrays as tensors, and the
    ``text``, ``speaker``, ``snr`` and Parquet columns that it has. Enhanced audio is ``waveform``
    and ``sample_rate``.

    Args:
        transcripts: Inputs that give the texts and speakers by id, for a folder that has none.
    """

    def __init__(self, folder: str | Path, transcripts: Inputs | None = None) -> None:
        self.folder = Path(folder)
        if not (self.folder / MANIFEST).exists():
            raise ValueError(f"{folder}: no job has written there; it has no {MANIFEST}")
        manifest = read_manifest(self.folder)
        self.format, self.settings = manifest["format"], manifest["settings"]
        if manifest["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"{folder} has format version {manifest['format_version']}, but this release reads "
                f"{FORMAT_VERSION}; upgrade torch_pitchasr"
            )
        if self.format not in _FORMATS:
            raise ValueError(f"{folder} holds {self.format}, and no features or audio")
        if not (self.folder / INDEX).exists():
            raise ValueError(f"{folder}: its job has not finished; run that again")
        # As bytes in one array, which DataLoader's workers share where objects would be copied.
        self._index = np.fromfile(self.folder / INDEX, np.uint8)
        self._starts = np.concatenate([[0], np.flatnonzero(self._index == ord("\n")) + 1])
        labelled = transcribed(Reading().corpus(transcripts)) if transcripts is not None else ()
        self._labels = {
            u.id: {"text": u.transcript.text} | ({"speaker": u.speaker} if u.speaker else {})
            for u in labelled
            if u.words is not None
        }
        self._shards = ShardReader()

    def __len__(self) -> int:
        return len(self._starts) - 1

    def _record(self, index: int) -> Record:
        index = range(len(self))[index]
        try:
            record = json.loads(self._index[slice(*self._starts[index : index + 2])].tobytes())
            return record | self._labels.get(record["id"], {})
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{self.folder / INDEX}, line {index + 1}: damaged") from error

    def _records(self) -> Iterator[Record]:
        return map(self._record, range(len(self)))

    @functools.cached_property
    def ids(self) -> list[str]:
        return [record["id"] for record in self._records()]

    @functools.cached_property
    def texts(self) -> list[str | None]:
        """As they were typed."""
        return [record.get("text") for record in self._records()]

    @functools.cached_property
    def speakers(self) -> list[str]:
        return [record.get("speaker", "") for record in self._records()]

    @functools.cached_property
    def lengths(self) -> list[int]:
        """In frames, or of audio in samples. An earlier release's folder is read to find them."""
        return [
            record.get("length") or len(next(iter(self._contents(record).values())))
            for record in self._records()
        ]

    def __getitem__(self, index: int) -> dict[str, Any]:
        record = self._record(index)
        about: Record = {
            name: record[name] for name in ("text", "speaker", "snr") if name in record
        }
        return {"id": record["id"], **self._contents(record), **about}

    def _contents(self, record: Record) -> dict[str, Any]:
        places = {name: (self.folder / path, at) for name, (path, at) in record["files"].items()}
        path = next(iter(places.values()))[0]
        try:
            found = self._read(record, path, places)
        except Exception as error:  # Each format's library has its own.
            cause = str(error).removeprefix(f"{path}: ")
            raise ValueError(f"{path}: cannot read {record['id']} ({cause})") from error
        for name in found.keys() & places.keys() - {"audio"}:
            array = found[name].ravel() if name in _ONE_FOR_EACH_FRAME else found[name]
            found[name] = torch.from_numpy(
                np.array(array, np.uint8 if name == "vad" else np.float32)
            )
        if "audio" in places:
            waveform, rate = load_audio(found.pop("audio"))
            return {"waveform": waveform[0], "sample_rate": rate} | found
        return found

    def _read(self, record: Record, path: Path, places: dict[str, Any]) -> dict[str, Any]:
        if self.format == "parquet":
            return self._shards.row(path, record["id"], list(places))
        if self.format == "npz":
            with np.load(path) as file:
                return {name: file[name] for name in places}
        if self.format == "kaldi":
            return {name: archived_array(*place) for name, place in places.items()}
        if self.format == "htk":
            return {name: read_htk_features(own).features for name, (own, _) in places.items()}
        if self.format == "wav":
            return {"audio": path}
        (times, hertz, duration), f0 = pitch_points(path), np.zeros(record["length"])
        hop = self.settings["hop_duration"]
        first = (duration - (len(f0) - 1) * hop) / 2
        f0[np.round((times - first) / hop).astype(int)] = hertz
        return {"f0": f0}
