"""A recording's segments of speech, in each of the formats that `segment` writes."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from torch_pitchasr.io import praat
from torch_pitchasr.io.kaldi import kaldi_key
from torch_pitchasr.io.utterances import Utterance


class Segmented(NamedTuple):
    utterance: Utterance
    channel: int | None
    segments: Sequence[tuple[float, float]]
    """On the clock of the whole recording, as is the ``end`` of what was heard."""
    end: float

    def _named(self) -> Iterator[tuple[str, float, float]]:
        """The ids sort as the times do."""
        for start, end in self.segments:
            yield f"{self.utterance.id}-{round(100 * start):08}-{round(100 * end):08}", start, end

    @property
    def location(self) -> str:
        """Of its audio, as ``wav.scp`` has it."""
        source, offset = self.utterance.source, self.utterance.archive_offset
        if not isinstance(source, Path):
            return f"{source} |"
        return str(source.absolute()) + ("" if offset is None else f":{offset}")

    def encoded(self, format: str) -> bytes:
        if format == "textgrid":
            return praat.textgrid({"speech": [("speech", *s) for s in self.segments]}, {}, self.end)
        lines = {"jsonl": self._jsonl, "rttm": self._rttm, "kaldi": self._kaldi}[format]()
        return "".join(f"{line}\n" for line in lines).encode(errors="surrogateescape")

    def _jsonl(self) -> Iterator[str]:
        about = {"recording_id": self.utterance.id}
        about |= {"speaker": self.utterance.speaker} if self.utterance.speaker else {}
        channel = {} if self.channel is None else {"channel": self.channel}
        where = {"shard" if self.utterance.is_in_shard else "path": self.location}
        for name, start, end in self._named():
            record = {"id": name, **where, "start": start, "end": end}
            yield json.dumps(record | channel | about | {"format_version": 1}, ensure_ascii=False)

    def _rttm(self) -> Iterator[str]:
        where = f"SPEAKER {kaldi_key(self.utterance.id)} {(self.channel or 0) + 1}"
        for start, end in self.segments:
            yield f"{where} {start:.3f} {end - start:.3f} <NA> <NA> speech <NA> <NA>"

    def _kaldi(self) -> Iterator[str]:
        channel = "" if self.channel is None else f" {self.channel}"
        for name, start, end in self._named():
            yield f"{kaldi_key(name)} {kaldi_key(self.utterance.id)} {start:.3f} {end:.3f}{channel}"


def data_directory(recordings: Sequence[Segmented]) -> dict[str, bytes]:
    """Kaldi's tables, sorted. Each recording counts as a speaker."""
    segments = sorted(line for r in recordings for line in r.encoded("kaldi").splitlines())
    places = (f"{kaldi_key(r.utterance.id)} {r.location}" for r in recordings if r.segments)
    tables = {
        "wav.scp": sorted(line.encode(errors="surrogateescape") for line in places),
        "segments": segments,
        "utt2spk": [b" ".join(line.split()[:2]) for line in segments],
    }
    return {name: b"".join(line + b"\n" for line in lines) for name, lines in tables.items()}
