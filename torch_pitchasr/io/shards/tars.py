"""WebDataset's tars and lhotse's Shar, read in order. Nothing is ever unpacked."""

import gzip
import json
import lzma
import re
import tarfile
import zlib
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from torch_pitchasr.io.audio import AUDIO_SUFFIXES, RAW_SUFFIXES
from torch_pitchasr.io.json_manifests import about_cut
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.utterances import Utterance

SHAR_FILE = re.compile(r"(\w+)\.(\d+)\.(?:tar|jsonl|jsonl\.gz)")
_LABELS = (".txt", ".text", ".lab", ".json", ".cls")
_MOST_BYTES = 1 << 32
_DAMAGE = OSError, EOFError, ValueError, tarfile.TarError, zlib.error, lzma.LZMAError


class Member(NamedTuple):
    name: PurePosixPath
    content: bytes
    problem: str = ""

    @property
    def is_audio(self) -> bool:
        return self.name.suffix.lower() in AUDIO_SUFFIXES | RAW_SUFFIXES

    @property
    def key(self) -> tuple[PurePosixPath, str]:
        return self.name.parent, self.name.name.partition(".")[0]


class _Header(tarfile.TarInfo):
    """`tarfile` takes a damaged header, or a file that stops between two members, for the end."""

    @classmethod
    def fromtarfile(cls, archive: Any) -> Any:
        try:
            header = super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            kind = type(error).__name__
            archive.is_closed_off = (
                archive.is_closed_off if kind == "EmptyHeaderError" else kind == "EOFHeaderError"
            )
            if kind == "InvalidHeaderError" and archive.damaged_at is None:
                archive.damaged_at = archive.offset
            raise
        archive.is_closed_off = False
        return header


class _Archive(tarfile.TarFile):
    tarinfo, is_closed_off = _Header, False
    damaged_at: int | None = None


def members(path: Path) -> Iterator[Member]:
    """Its audio and labels. It goes on after a damaged header, at the next sound one."""
    nameless = PurePosixPath()
    try:
        with _Archive.open(path, ignore_zeros=True) as archive:
            while True:
                header = archive.next()
                archive.members.clear()  # type: ignore[attr-defined]
                if archive.damaged_at is not None:
                    yield Member(
                        nameless, b"", f"damaged, or not a tar, at byte {archive.damaged_at}"
                    )
                    archive.is_closed_off, archive.damaged_at = header is None, None
                if header is None:
                    break
                member = Member(PurePosixPath(header.name), b"")
                if member.name.name.startswith(".") or not (
                    member.is_audio or member.name.suffix.lower() in _LABELS
                ):
                    continue
                if header.isreg() and header.size <= _MOST_BYTES:
                    yield member._replace(content=archive.extractfile(header).read())  # type: ignore[union-attr]
                elif not header.isdir():
                    yield member._replace(problem=f"{header.name} is a link, or over 4 GiB")
            if not archive.is_closed_off:
                yield Member(nameless, b"", "the tar is cut short")
    except _DAMAGE as error:
        yield Member(
            nameless,
            b"",
            getattr(error, "strerror", None) or f"the tar is damaged or cut short ({error})",
        )


class WebDataset(Shard):
    """Members in a row whose names agree up to the first dot belong together."""

    def __iter__(self) -> Iterator[Utterance]:
        number, is_empty = 0, True
        for _, together in groupby(members(self.path), lambda member: member.key):
            sample = list(together)
            problems = [self.damaged(member.problem) for member in sample if member.problem]
            sounds = [member for member in sample if member.is_audio and not member.problem]
            if not sounds and not problems and _is_a_label(sample[0]):
                problems.append(self.damaged(f"{sample[0].name} has no audio beside it"))
            yield from problems
            for audio in sounds:
                yield self._row(number, audio, sample)
                number += 1
            is_empty = is_empty and not (sounds or problems)
        if is_empty:
            yield self.damaged("no audio in it")

    def _row(self, number: int, audio: Member, sample: list[Member]) -> Utterance:
        columns: dict[str, Any] = {}
        stems = audio.name.stem, audio.key[1]
        for label in (m for m in sample if not m.is_audio and m.name.stem in stems):
            try:
                columns |= _columns(label)
            except (ValueError, RecursionError) as error:
                return self.damaged(f"{label.name} is damaged ({error})", number)
        return self.utterance(number, audio.content, columns, name=str(audio.name))


def _is_a_label(member: Member) -> bool:
    """And not a README, or a list of a whole folder's transcripts."""
    return len(member.name.suffixes) == 1 and not re.fullmatch(r"[A-Z]+", member.name.stem)


def _columns(label: Member) -> dict[str, Any]:
    text, suffix = label.content.decode("utf-8-sig"), label.name.suffix.lower()
    if suffix != ".json":
        return {"cls" if suffix == ".cls" else "text": text.strip()}
    return parsed if isinstance(parsed := json.loads(text), dict) else {"json": parsed}


def shar_cuts(path: Path) -> Path | None:
    """The cuts of the Shar shard whose cuts or recordings these are."""
    found = SHAR_FILE.fullmatch(path.name)
    if not found or found[1] not in ("cuts", "recording"):
        return None
    cuts = (path.with_name(f"cuts.{found[2]}.jsonl{end}") for end in (".gz", ""))
    return next(filter(Path.exists, cuts), None) if _recordings(path).exists() else None


def _recordings(path: Path) -> Path:
    return path.with_name(f"recording.{path.name.split('.')[1]}.tar")


class SharCuts(Shard):
    """Each cut's audio lies in the tar of the same number, in the same order."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.name = "-".join(path.name.split(".")[:2])

    @property
    def files(self) -> list[Path]:
        return [self.path, _recordings(self.path)]

    def __iter__(self) -> Iterator[Utterance]:
        cuts, problems = self._cuts()
        yield from problems
        for member in members(_recordings(self.path)):
            name = str(member.name.with_suffix("")) if member.is_audio else ""
            if member.problem:
                yield self.damaged(f"{_recordings(self.path).name}: {member.problem}")
            elif name in cuts:
                number, about = cuts.pop(name)
                yield self.utterance(number, member.content, about, name=str(member.name))
        for name, (number, _) in cuts.items():
            yield self.damaged(f"the cut {name} has no audio", number)

    def _cuts(self) -> tuple[dict[str, tuple[int, dict[str, Any]]], list[Utterance]]:
        cuts, problems = {}, []
        try:
            with (gzip.open if self.path.suffix == ".gz" else open)(self.path, "rb") as lines:
                for number, line in enumerate(lines):
                    try:
                        about = about_cut(json.loads(line))
                        cuts[str(PurePosixPath(about["id"]))] = number, about
                    except (ValueError, KeyError, TypeError, AttributeError) as error:
                        problems.append(self.damaged(f"not a cut ({error})", number))
        except _DAMAGE as error:
            problems.append(self.damaged(f"damaged or cut short ({error})"))
        return cuts, problems
