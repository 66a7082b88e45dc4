"""What every kind of shard has in common: rows that become utterances, one after another."""

import functools
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from torch_pitchasr.io.records import column_name, field, utterance_of
from torch_pitchasr.io.utterances import UNPRINTABLE, Row, Samples, Utterance, escape, locate

IN_MEMORY = Path("<memory>")


class Shard:
    is_repeatable = True

    def __init__(self, path: Path = IN_MEMORY) -> None:
        self.path = path
        self.name = "" if path == IN_MEMORY else path.name.partition(".")[0]

    @property
    def files(self) -> list[Path]:
        return [] if self.path == IN_MEMORY else [self.path]

    @functools.cached_property
    def stamp(self) -> list[int]:
        """It changes when its files do."""
        found = (path.stat() for path in self.files if path.exists())
        return [part for status in found for part in (status.st_size, status.st_mtime_ns)]

    def __iter__(self) -> Iterator[Utterance]:
        """Whatever cannot be read comes as a row with a ``problem``."""
        raise NotImplementedError

    def utterance(
        self,
        number: int,
        audio: Any,
        columns: Mapping[str, Any],
        others: Any = None,
        name: str = "",
    ) -> Utterance:
        """``others`` are the columns as an output keeps them, and ``name`` is an audio file's."""
        record = {
            column_name(str(key)): str(value).strip()
            for key, value in columns.items()
            if isinstance(value, str | int | float)
        }
        row = Row(number, None, self.stamp, others=columns if others is None else others)
        try:
            if isinstance(audio, str) or (audio is None and field(record, "path") and not name):
                given = {"path": audio} if audio else {}
                return utterance_of(record | given, self.path, self._place(number)).replaced(
                    row=row
                )
            audio, name = _audio_and_name(audio, name, record)
        except ValueError as error:
            return self.damaged(str(error).removeprefix(f"{self._place(number)}: "), number)
        file = PurePosixPath(name.replace("\\", "/"))
        source = self.path
        if audio is None:
            source = locate(name, self.path)
        else:
            row = row._replace(audio=audio, suffix=file.suffix.lower())
        own = field(record, "id") or file.stem or f"{self.name}-{number}".removeprefix("-")
        speaker = field(record, "speaker") or ""
        found = Utterance(source, escape(own, UNPRINTABLE), None, speaker, columns=record, row=row)
        return found.with_script(field(record, "text"))

    def damaged(self, cause: object, number: int | None = None) -> Utterance:
        """In place of a row, or of a part of the shard."""
        problem = escape(" ".join(str(cause).split()), UNPRINTABLE)
        return Utterance(self.path, row=Row(number, None, problem=problem))

    def _place(self, number: int) -> str:
        return f"{self.path}, row {number}"


def _audio_and_name(audio: Any, name: str, record: Mapping[str, str]) -> tuple[Any, str]:
    """From a cell as `datasets` has it. With just a path, the audio is None."""
    if isinstance(audio, Mapping):
        name, rate = str(audio.get("path") or name), audio.get("sampling_rate")
        if audio.get("array") is not None:
            return samples_of(audio["array"], rate), name
        if audio.get("bytes") is None and name:
            return None, name
        audio = audio.get("bytes")
    if isinstance(audio, bytes | bytearray | memoryview):
        return bytes(audio), name or field(record, "path") or ""
    if hasattr(audio, "get_all_samples"):  # torchcodec's decoder
        decoded = audio.get_all_samples()
        return samples_of(decoded.data, decoded.sample_rate), name
    if audio is None:
        raise ValueError("it has no audio")
    rate = record.get("sampling_rate") or record.get("sample_rate")
    return audio if isinstance(audio, Samples) else samples_of(audio, rate), name


def samples_of(array: Any, rate: Any) -> Samples:
    """``(samples,)`` or ``(channels, samples)``, in floats or 16 bits."""
    values = np.asarray(array.detach().cpu() if hasattr(array, "detach") else array)
    if values.ndim not in (1, 2) or not (values.dtype.kind == "f" or values.dtype == np.int16):
        raise ValueError(f"its audio is no waveform of floats, but {values.dtype} {values.shape}")
    scale = 2**-15 if values.dtype == np.int16 else 1
    rows = np.ascontiguousarray(np.atleast_2d(values) * scale, np.float32)
    return Samples(
        lambda: rows, None if rate is None else round(float(rate)), zlib.crc32(rows.data)
    )
