"""An output folder that a run can be killed in and come back to.

Every file appears whole or not at all. A group's record is written before its files, so an
utterance is finished exactly when it has a record of its present source and those files exist.
"""

import hashlib
import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from torch_pitchasr import __version__, released
from torch_pitchasr.corpus.formats import (
    FORMAT_VERSION,
    KALDI_FILES,
    encode,
    file_stems,
    kaldi_table,
)
from torch_pitchasr.corpus.resuming import (
    Record,
    stretch_of,
    with_recorded_ids,
    without_own_outputs,
)
from torch_pitchasr.data.shards import gather, rank
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.atomic import PARTIAL_SUFFIX, STANDARD_STREAM, write_bytes, write_text
from torch_pitchasr.io.encoding import WRITTEN_SUFFIXES
from torch_pitchasr.io.kaldi import kaldi_key
from torch_pitchasr.io.outputs import check_suffix
from torch_pitchasr.io.utterances import Utterance

logger = logging.getLogger("torch_pitchasr")


class Work(NamedTuple):
    missing: list[Utterance]
    reused: int


def _origin(utterance: Utterance, transcribed: bool) -> Record:
    """What an output was made from. If any of it changes, the output is made again."""
    source, stamp = utterance.source, None
    if isinstance(source, Path):
        try:
            if source == STANDARD_STREAM or source.is_fifo():
                stamp = [0, time.time_ns()]  # What a pipe holds is new each time.
            else:
                status = source.stat()
                source, stamp = source.absolute(), [status.st_size, status.st_mtime_ns]
        except (OSError, ValueError):
            pass  # Reading it will say why.
    channel = list(utterance.channel) if isinstance(utterance.channel, tuple) else utterance.channel
    words = transcribed and hashlib.sha256(repr(utterance.transcript).encode()).hexdigest()[:16]
    rare = {"in_samples": utterance.in_samples, "offset": utterance.archive_offset, "words": words}
    origin = {"source": str(source), "stamp": stamp, "start": utterance.start, "end": utterance.end}
    return origin | {"channel": channel} | {name: value for name, value in rare.items() if value}


def begun_with(folder: Path) -> str | None:
    """The checksum of the weights that made what a folder holds, if it says."""
    try:
        return json.loads((folder / "manifest.json").read_bytes())["settings"]["weights"]
    except (OSError, ValueError, KeyError, TypeError):
        return None


class Store:
    def __init__(
        self,
        folder: Path,
        format: str,
        settings: Record,
        framing: Framing | None = None,
        transcribed: bool = False,
        summary: Callable[[Any], Record] = lambda _: {},
    ) -> None:
        """``transcribed`` says that an output depends on its utterance's words.

        ``summary`` gives what the index says of an output, beside where it is.
        """
        if folder == STANDARD_STREAM:
            raise ValueError("this job writes a folder, which standard output cannot hold")
        check_suffix(folder, ())
        self.folder, self.format, self.framing, self.transcribed = (
            folder,
            format,
            framing,
            transcribed,
        )
        settings = settings if framing is None else settings | vars(framing.true)
        self.manifest = json.loads(
            json.dumps({"format": format, "format_version": FORMAT_VERSION, "settings": settings})
        )
        self.summary = summary
        self.journal = folder / ".progress"
        self.records: dict[str, Record] = {}
        self.written: set[str] = set()
        """Every file that any record has claimed, also for an output that was made again since."""
        self.journal_is_whole = True
        self.failures: list[str] = []

    @contextmanager
    def filling(self, utterances: Sequence[Utterance]) -> Iterator[Work]:
        """Yields the utterances still missing, and writes the index once every process is done."""
        self._check_settings()
        self.journal.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.journal / "lock", timeout=0)
        try:
            if rank() == 0:
                lock.acquire()
                self._prepare()
            gather(None)
            self._read_journal()
            utterances = self._adopted(utterances)
            missing = [utterance for utterance in utterances if not self._is_finished(utterance.id)]
            self._check_vacant(missing)
            gather(None)  # Nobody writes until all agree on what is missing.
            yield Work(missing, len(utterances) - len(missing))
            gather(None)
            if rank() == 0:
                self._write_index()
        except Timeout as error:
            raise ValueError(f"{self.folder}: another run is writing there") from error
        finally:
            lock.release()

    def _adopted(self, utterances: Sequence[Utterance]) -> list[Utterance]:
        if self.records:
            utterances = without_own_outputs(utterances, self.folder, self.written)
            origins = [_origin(utterance, False) for utterance in utterances]
            utterances = with_recorded_ids(utterances, origins, self.records)
        new = (utterance.id for utterance in utterances if utterance.id not in self.records)
        self.stems = file_stems([*self.records, *new])
        self.origins = {u.id: _origin(u, self.transcribed) for u in utterances}
        self.made_ids = {utterance.id for utterance in utterances if utterance.id_is_made}
        return list(utterances)

    def _files_of_its_kind(self) -> Iterator[Path]:
        suffixes = {"wav": WRITTEN_SUFFIXES, "kaldi": ()}.get(self.format, (f".{self.format}",))
        return (path for path in self.folder.glob("*") if path.suffix.lower() in suffixes)

    def _check_vacant(self, missing: Sequence[Utterance]) -> None:
        """Somebody may have put a file of their own where an output would go."""
        stems = {self.stems[utterance.id].casefold() for utterance in missing}
        for path in self._files_of_its_kind() if stems and self.journal_is_whole else ():
            if path.stem.casefold() in stems and path.name not in self.written:
                raise ValueError(f"{path} was not written by this job; choose another folder")

    def write(self, group: dict[str, Any]) -> None:
        """An output that its format cannot hold is named, and costs no other."""
        files, locations, failures = encode(self.format, group, self.stems, self.framing)
        for name, cause in failures.items():
            self.failures.append(f"{name} ({self.origins[name]['source']}): {cause}")
            logger.warning("skipped %s", self.failures[-1])
        if not files:
            return
        for path in files:
            (self.folder / path).unlink(missing_ok=True)  # Or the new record would vouch for it.
        records = [
            {"id": name, **self.origins[name], "files": places, **self.summary(group[name])}
            for name, places in locations.items()
        ]
        write_text(self.journal / f"{time.time_ns()}-{rank()}.json", json.dumps(records))
        for path, content in files.items():
            write_bytes(self.folder / path, content)

    def _check_settings(self) -> None:
        path = self.folder / "manifest.json"
        if not path.exists():
            tables = [self.folder / "index.jsonl"]
            if self.format == "kaldi":
                tables += [self.folder / name for name in KALDI_FILES]
            if found := next(chain(self._files_of_its_kind(), filter(Path.exists, tables)), None):
                raise ValueError(f"{found} was not written by this job; choose another folder")
            return
        try:
            earlier = json.loads(path.read_bytes())
            before = {
                **released.recorded_settings(earlier["settings"]),
                "format": earlier["format"],
                "format_version": earlier["format_version"],
            }
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(f"{path}: damaged, or not written by pitchasr") from error
        now = {
            "changes": {},
            **self.manifest["settings"],
            "format": self.format,
            "format_version": FORMAT_VERSION,
        }
        # A setting that the earlier release did not have keeps that release's behaviour by default.
        if changed := [name for name in before if before[name] != now.get(name)]:
            details = ", ".join(
                f"{name} was {before[name]!r}, is {now.get(name)!r}" for name in changed[:4]
            )
            raise ValueError(
                f"{self.folder} was written with other settings ({details}); choose another folder"
            )

    def _prepare(self) -> None:
        for partial in self.folder.rglob(f".*{PARTIAL_SUFFIX}"):
            partial.unlink()
        if not (path := self.folder / "manifest.json").exists():
            write_text(
                path, json.dumps(self.manifest | {"torch_pitchasr": __version__}, indent=2) + "\n"
            )

    def _read_journal(self) -> None:
        for path in sorted(self.journal.glob("*.json")):
            try:
                for record in json.loads(path.read_bytes()):
                    self.written.update(name for name, _ in record["files"].values())
                    self.records[record["id"]] = record
            except (ValueError, KeyError, TypeError):
                # A power cut can empty a file. Its utterances are simply made again.
                self.journal_is_whole = False

    def _is_finished(self, name: str) -> bool:
        record = self.records.get(name)
        if record is None or not self.origins.get(name, {}).items() <= record.items():
            return False
        return all(
            (self.folder / path).is_file()
            for path in {path for path, _ in record["files"].values()}
        )

    def finished(self) -> list[Record]:
        return [self.records[name] for name in sorted(self.records) if self._is_finished(name)]

    def _write_index(self) -> None:
        self._read_journal()
        finished = self.finished()
        if earlier := [record for record in finished if record["id"] not in self.origins]:
            # Release 0.2.0 could leave one recording under two ids.
            present = {stretch_of(self.origins[name]) for name in self.made_ids}
            doubles = {record["id"] for record in earlier if stretch_of(record) in present}
            finished = [record for record in finished if record["id"] not in doubles]
        write_text(self.folder / "index.jsonl", "".join(json.dumps(r) + "\n" for r in finished))
        if self.format == "kaldi" and finished and self.framing is not None:
            write_text(self.folder / "frame_shift", f"{self.framing.true.hop_duration:.10g}\n")
            finished.sort(key=lambda record: kaldi_key(record["id"]).encode())
            for array in finished[0]["files"]:
                places = ((kaldi_key(r["id"]), *r["files"][array]) for r in finished)
                lines = (
                    f"{key} {self.folder.absolute() / path}:{offset}\n"
                    for key, path, offset in places
                )
                write_text(self.folder / f"{kaldi_table(array)}.scp", "".join(lines))
