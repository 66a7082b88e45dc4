"""An output folder that a run can be killed in and come back to.

Every file appears whole or not at all. A group's record is written before its files, so an
utterance is finished exactly when it has a record of its present source and those files exist.
"""

import json
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from torch_pitchasr.corpus.commits import Entry, save
from torch_pitchasr.corpus.folder_settings import MANIFEST, check_settings, write_manifest
from torch_pitchasr.corpus.formats import KALDI_FILES, file_stem, kaldi_table
from torch_pitchasr.corpus.helpers import Helpers
from torch_pitchasr.corpus.journal import Journal, Record
from torch_pitchasr.corpus.resuming import (
    origin_of,
    recorded_id,
    stretch_of,
    with_recorded_ids,
    without_own_outputs,
)
from torch_pitchasr.data.shards import gather, own_share, rank, world_size
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.atomic import PARTIAL_SUFFIX, STANDARD_STREAM, write_lines
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.encoding import WRITTEN_SUFFIXES
from torch_pitchasr.io.kaldi import kaldi_key
from torch_pitchasr.io.outputs import JOURNAL, check_suffix
from torch_pitchasr.io.scratch import Names
from torch_pitchasr.io.utterances import Utterance

logger = logging.getLogger("torch_pitchasr")

T = TypeVar("T")
INDEX = "index.jsonl"
Group = Sequence[tuple[Utterance, Any]]
"""Utterances with their outputs."""


def _labels(utterance: Utterance) -> Record:
    text = {} if utterance.words is None else {"text": utterance.transcript.text}
    return text | ({"speaker": utterance.speaker} if utterance.speaker else {})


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
        self.folder, self.format, self.framing = folder, format, framing
        self.settings = settings if framing is None else settings | vars(framing.true)
        self.transcribed, self.summary = transcribed, summary
        self.journal, self._stems = Journal(folder / JOURNAL), Names()
        self.origins: dict[str, Record] = {}
        """Of all that is listed, and of the rows that are under way."""
        self.done, self.reused, self.failures = 0, 0, list[str]()

    @contextmanager
    def filling(
        self, corpus: Corpus, workers: int = 1, helpers: Helpers | None = None
    ) -> Iterator[Iterator[Utterance]]:
        """Yields this process's share of what is missing. The index follows when all are done."""
        self._check_folder()
        self._workers, self._helpers = max(1, workers), helpers
        self.journal.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.journal.folder / "lock", timeout=0)
        try:
            if rank() == 0:
                lock.acquire()
                self._prepare()
            gather(None)
            self._adopt(corpus)
            self.listed_missing = own_share(list(filter(self._is_missing, self.corpus.listed)))
            self.reused *= rank() == 0  # Every process has counted those that are listed.
            gather(None)  # Nobody writes until all agree on what is missing.
            with ThreadPoolExecutor(self._workers) as self._threads:
                yield chain(self.listed_missing, self._missing_rows())
                self.flush()
            gather(None)
            if rank() == 0:
                self._finish()
        except Timeout as error:
            raise ValueError(f"{self.folder}: another run is writing there") from error
        finally:
            lock.release()

    def _files_of_its_kind(self) -> Iterator[Path]:
        suffixes = {"wav": WRITTEN_SUFFIXES, "kaldi": ()}.get(self.format, (f".{self.format}",))
        return (path for path in self.folder.glob("*") if path.suffix.lower() in suffixes)

    def _check_folder(self) -> None:
        if (self.folder / MANIFEST).exists():
            return check_settings(self.folder, self.format, self.settings)
        tables = [self.folder / name for name in (INDEX, *KALDI_FILES * (self.format == "kaldi"))]
        if found := next(chain(self._files_of_its_kind(), filter(Path.exists, tables)), None):
            raise ValueError(f"{found} was not written by this job; choose another folder")

    def _prepare(self) -> None:
        for unfinished in self.folder.rglob(f".*{PARTIAL_SUFFIX}"):
            unfinished.unlink()
        if not (self.folder / MANIFEST).exists():
            write_manifest(self.folder, self.format, self.settings)

    def _adopt(self, corpus: Corpus) -> None:
        self.journal.read()
        if self.journal:
            corpus = without_own_outputs(corpus, self.folder, self.journal.has_written)
            origins = [origin_of(utterance) for utterance in corpus.listed]
            corpus = corpus.replaced(listed=with_recorded_ids(corpus.listed, origins, self.journal))
        for name in self.journal:
            file_stem(name, self._stems)
        self.corpus, self.origins = corpus, {u.id: self.origin(u) for u in corpus.listed}
        self._listed = {utterance.id: utterance for utterance in corpus.listed}
        self._stamps = {str(shard.path.absolute()): shard.stamp for shard in corpus.shards}
        made = [u.id for u in corpus.listed if u.id_is_made] if self.journal else []
        self._unnamed = {stretch_of(self.origins[name]) for name in made}
        ours = self._files_of_its_kind() if self.journal.is_whole else ()
        self._strays = {p.stem.casefold(): p for p in ours if not self.journal.has_written(p.name)}
        self._exists = lru_cache(64)(lambda path: (self.folder / path).is_file())

    def origin(self, utterance: Utterance) -> Record:
        return origin_of(utterance, utterance.transcript if self.transcribed else None)

    def _is_finished(self, record: Record | None, origin: Record) -> bool:
        if record is None or not origin.items() <= record.items():
            return False
        return all(self._exists(path) for path, _ in record["files"].values())

    def _is_missing(self, utterance: Utterance) -> bool:
        if self._is_finished(self.journal.get(utterance.id), self.origins[utterance.id]):
            self.reused += 1
            return False
        # Somebody may have put a file of their own where the output would go.
        if stray := self._strays.get(file_stem(utterance.id, self._stems).casefold()):
            raise ValueError(f"{stray} was not written by this job; choose another folder")
        return True

    def _missing_rows(self) -> Iterator[Utterance]:
        for _, utterance in self.corpus.rows(rank(), world_size()):
            if utterance.row is not None and utterance.row.problem:
                yield utterance
                continue
            origin = self.origin(utterance)
            if (name := recorded_id(utterance.id, origin, self.journal)) != utterance.id:
                utterance = utterance.replaced(id=name)
            self.origins[name] = origin
            if self._is_missing(utterance):
                yield utterance
            else:
                del self.origins[name]

    def write(self, group: Group) -> None:
        entries = [
            Entry(self.record(u, own), file_stem(u.id, self._stems), own) for u, own in group
        ]
        # An archive holds a whole group, and files of their own can be made side by side.
        shares = min(len(entries), 1 if self.format == "kaldi" else self._workers)
        saving = partial(save, self.folder, self.format, self.framing)
        causes: dict[str, str] = {}
        for found in self.spread(saving, [entries[first::shares] for first in range(shares)]):
            causes |= found
        self.count([entry.record for entry in entries], causes)

    def spread(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """Over the helper processes if there are any, and otherwise over threads."""
        if self._helpers is None or not self._helpers.are_running:
            return list(self._threads.map(function, items))
        return [wait() for wait in [self._helpers.submit(function, item) for item in items]]

    def flush(self) -> None:
        """Write whatever has been held back."""

    def record(self, utterance: Utterance, output: Any) -> Record:
        """With a place for its files."""
        name = utterance.id
        origin = self.origins[name] if name in self._listed else self.origins.pop(name)
        return {"id": name, **origin, "files": None, **_labels(utterance), **self.summary(output)}

    def count(self, records: Sequence[Record], causes: dict[str, str]) -> None:
        """An output that its format cannot hold is named, and costs no other."""
        for record in (record for record in records if record["id"] in causes):
            self.failures.append(f"{record['id']} ({record['source']}): {causes[record['id']]}")
            logger.warning("skipped %s", self.failures[-1])
        self.done += len(records) - len(causes)

    def _finish(self) -> None:
        for earlier, later in self.journal.read():
            self.failures.append(
                f"{earlier['source']} and {later['source']} both have the id {later['id']!r}; "
                "run this again to give each its own"
            )
            logger.warning("skipped one row: %s", self.failures[-1])
            self.done -= 1
            for path, _ in earlier["files"].values() if earlier["files"] == later["files"] else ():
                (self.folder / path).unlink(missing_ok=True)  # It may be of either.
        self._exists.cache_clear()
        self.write_index()

    def finished(self, key: Callable[[str], str] = str) -> Iterator[Record]:
        """Also those of inputs that only an earlier run was given."""
        for record in filter(self.is_current, self.journal.in_order(key)):
            utterance = self._listed.get(record["id"])
            yield record | _labels(utterance) if utterance else record

    def is_current(self, record: Record) -> bool:
        if record["id"] in self._listed:
            return self._is_finished(record, self.origins[record["id"]])
        if "row" in record and record["source"] in self._stamps:
            return self._is_finished(record, {"stamp": self._stamps[record["source"]]})
        # Release 0.2.0 could leave one recording under two ids.
        is_double = bool(self._unnamed) and stretch_of(record) in self._unnamed
        return not is_double and self._is_finished(record, {})

    def write_index(self) -> None:
        write_lines(self.folder / INDEX, map(json.dumps, self.finished()))
        if self.format == "kaldi" and self.framing and (first := next(self.finished(), None)):
            write_lines(self.folder / "frame_shift", [f"{self.framing.true.hop_duration:.10g}"])
            for array in first["files"]:
                write_lines(self.folder / f"{kaldi_table(array)}.scp", self._script(array))
            if "snr" in first:
                lines = (f"{kaldi_key(r['id'])} {r['snr']}" for r in self.finished(kaldi_key))
                write_lines(self.folder / "utt2snr", lines)

    def _script(self, array: str) -> Iterator[str]:
        for record in self.finished(kaldi_key):
            path, offset = record["files"][array]
            yield f"{kaldi_key(record['id'])} {self.folder.absolute() / path}:{offset}"
