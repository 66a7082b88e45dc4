"""Runs a batched computation over any number of utterances, in bounded memory.

Threads read ahead, another sorts and pads the next window of audio, and this one computes.
"""

import dataclasses
import logging
import os
import time
from collections import defaultdict, deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import chain, islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.corpus.background import in_background, one_ahead, one_behind
from torch_pitchasr.corpus.jobs import Compute, Failure, Job, PlainJob
from torch_pitchasr.corpus.memory import PeakMemory, release_freed_memory
from torch_pitchasr.corpus.progress import progress_bar
from torch_pitchasr.corpus.reading import AudioReader, Block
from torch_pitchasr.data.shards import choose_device, own_share, rank, world_size
from torch_pitchasr.dsp.padding import length_buckets
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.io.audio import AudioError
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.utterances import Utterance

T = TypeVar("T")
logger = logging.getLogger("torch_pitchasr")

# In seconds of audio. A window is sorted by length, computed and saved together.
_FIRST_WINDOW, _LONGEST_WINDOW, _LONGEST_BATCH, _MEASURED_BATCH = 10.0, 2400.0, 1200.0, 4.0
_CPU_BATCH = 40.0
"""For each thread. More is no faster, and the windows of audio that wait grow with it."""
_BATCHES_SORTED_TOGETHER = 8
# In seconds on the clock: to read a window, and to compute it.
_READING_TIME, _COMPUTING_TIME = 2.0, 10.0
_READING_TIME_WHEN_IDLE = 0.25
"""A computation that has nothing to do gains more by a small window now than a full one later."""
_READ_TOGETHER = 16
_MOST_BYTES_PER_SECOND = 30e6
"""Bytes for a second of audio, until the computation has been measured."""
_OUT_OF_MEMORY = "out of memory, even in a batch of its own"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Running:
    """Where and in what portions the work is done. No result depends on it beyond rounding."""

    device: str = "auto"
    memory: float | None = None
    """Megabytes for one batch. The default suits a CPU's cache, or takes a third of a GPU."""
    workers: int = 2
    """Threads that read audio, and as many that encode and write. A GPU gets four times as many."""
    progress: bool = False
    processes: int | None = None
    """Those that build graphs, read words off paths and write. By default only a GPU has any."""

    def threads(self, device: torch.device) -> int:
        return self.workers * (4 if device.type == "cuda" else 1)

    def helpers(self, device: torch.device) -> int:
        if self.processes is not None:
            return self.processes
        return min(self.threads(device), os.cpu_count() or 1) if device.type == "cuda" else 0

    def batch_bytes(self, device: torch.device) -> float:
        if self.memory is None and device.type == "cuda":
            return torch.cuda.mem_get_info(device)[0] / 3
        return 1e6 * (self.memory or 100)


class Report(NamedTuple):
    done: int
    """Utterances that this run finished."""
    reused: int
    """Utterances that an earlier run had finished."""
    failures: list[str]
    """For each skipped input, its name and the cause."""


class _Batch(NamedTuple):
    places: list[int]
    waveform: Tensor
    lengths: Tensor
    prepared: Any


_Piece = Block | Failure
_Computed = list[tuple[list[int], Iterable[Any]]]
"""For each batch, the places of its blocks and their results."""


class Engine(Generic[T]):
    def __init__(self, job: Job[T] | Compute[T], reader: AudioReader, running: Running) -> None:
        self.job = job if isinstance(job, Job) else PlainJob(job)
        self.reader, self.running = reader, running
        self.device = choose_device(running.device)
        self.memory, self.bytes_per_second = running.batch_bytes(self.device), 0.0
        modest = running.memory is None and self.device.type == "cpu"
        self.longest_batch = _CPU_BATCH * torch.get_num_threads() if modest else _LONGEST_BATCH
        self.window = min(_FIRST_WINDOW, self.memory / 1e6)
        self.failures: list[str] = []
        self.idle = True

    @property
    def batch_seconds(self) -> float:
        return min(
            self.memory / (self.bytes_per_second or _MOST_BYTES_PER_SECOND), self.longest_batch
        )

    def helped(self) -> AbstractContextManager[None]:
        return self.job.helpers.running(self.running.helpers(self.device))

    def run(
        self, utterances: Iterable[Utterance], total: int | None = None
    ) -> Iterator[list[tuple[Utterance, list[T]]]]:
        """Groups of utterances in their order, each with the results of its blocks.

        One that fails is logged, added to ``failures`` and left out.
        """
        held: list[T | Failure] = []
        with (
            self.helped(),
            progress_bar(total, self.running.progress) as update,
            in_background() as later,
            closing(self._computed(utterances)) as windows,
        ):
            # Helpers finish one window while the device computes the next.
            ready = one_behind(windows) if self.job.helpers.are_running else windows
            for pieces, computed in ready:
                skipped, seconds = len(self.failures), _seconds(pieces)
                finished = self._finished(pieces, computed, held)
                later(_let_go, pieces, computed)
                if self.device.type == "cpu":
                    later(release_freed_memory)
                yield finished
                update(len(finished) + len(self.failures) - skipped, seconds)

    def _computed(
        self, utterances: Iterable[Utterance]
    ) -> Generator[tuple[list[_Piece], _Computed], None, None]:
        """Also sizes the windows to come, so that results are saved every few seconds."""
        for pieces, batches in one_ahead(self._windows(utterances)):
            self.idle, started = False, time.monotonic()
            computed = [(batch.places, self._attempt(pieces, batch)) for batch in batches]
            in_time = _COMPUTING_TIME * _seconds(pieces) / (time.monotonic() - started + 1e-6)
            sortable = _BATCHES_SORTED_TOGETHER * self.batch_seconds
            self.window = min(4 * self.window, max(in_time, 1), sortable, _LONGEST_WINDOW)
            batches.clear()
            yield pieces, computed
            self.idle = True

    def run_share(self, corpus: Corpus) -> Iterator[tuple[Utterance, list[T]]]:
        """Each utterance of this process's share."""
        share = (utterance for _, utterance in corpus.placed(rank(), world_size()))
        return chain.from_iterable(
            self.run(share, None if corpus.shards else len(own_share(corpus.listed)))
        )

    def skip(self, cause: object) -> None:
        self.failures.append(str(cause))
        logger.warning("skipped %s", cause)

    def _finished(
        self, pieces: list[_Piece], computed: _Computed, held: list[Any]
    ) -> list[tuple[Utterance, list[T]]]:
        """The utterances that end among these pieces. ``held`` has the results of an open one."""
        finished, results = [], list[Any](pieces)
        for places, own in computed:
            for place, result in zip(places, own, strict=True):
                results[place] = result
        for piece, result in zip(pieces, results, strict=True):
            held.append(result)
            if isinstance(piece, Block) and piece.stop is not None:
                continue
            if failure := next((r for r in held if isinstance(r, Failure)), None):
                self.skip(failure.message)
            else:
                finished.append((piece.utterance, held.copy()))
            held.clear()
        return finished

    def _pieces(self, utterance: Utterance) -> Iterator[_Piece]:
        try:
            yield from self.reader.blocks(utterance)
        except AudioError as error:
            yield Failure(utterance, str(error))

    def _begun(self, utterances: Iterable[Utterance]) -> list[tuple[_Piece, Iterator[_Piece]]]:
        """The first piece of each. The rest of a long recording is read when its turn comes."""
        begun = []
        for pieces in map(self._pieces, utterances):
            first = next(pieces)
            more = isinstance(first, Block) and first.stop is not None
            begun.append((first, pieces if more else iter(list(pieces))))
        return begun

    def _read_ahead(self, utterances: Iterable[Utterance]) -> Iterator[_Piece]:
        """About a quarter of a window ahead, going by the length of what was read before."""
        if not (threads := self.running.threads(self.device)):
            yield from chain.from_iterable(map(self._pieces, utterances))
            return
        left, pending = iter(utterances), deque[Future[Any]]()
        together = 1
        with ThreadPoolExecutor(threads) as pool:
            while True:
                while len(pending) < 2 * threads and (some := list(islice(left, together))):
                    pending.append(pool.submit(self._begun, some))
                if not pending:
                    return
                begun = pending.popleft().result()
                each = _seconds(first for first, _ in begun) / len(begun) + 0.1
                together = int(min(max(1, self.window / (8 * threads * each)), _READ_TOGETHER))
                for first, rest in begun:
                    yield first
                    yield from rest

    def _windows(
        self, utterances: Iterable[Utterance]
    ) -> Generator[tuple[list[_Piece], list[_Batch]], None, None]:
        pieces, seconds, since = list[_Piece](), 0.0, time.monotonic()
        for piece in self._read_ahead(utterances):
            pieces.append(piece)
            seconds += _seconds([piece])
            patience = _READING_TIME_WHEN_IDLE if self.idle else _READING_TIME
            if seconds >= self.window or time.monotonic() - since > patience:
                yield pieces, self._batches(pieces)
                pieces, seconds, since = [], 0.0, time.monotonic()
        if pieces:
            yield pieces, self._batches(pieces)

    def _batches(self, pieces: list[Any]) -> list[_Batch]:
        by_rate, batches = defaultdict(list), []
        for place, piece in enumerate(pieces):
            if isinstance(piece, Block):
                by_rate[piece.source_rate].append(place)
        for places in by_rate.values():
            for bucket in length_buckets([pieces[p].seconds for p in places], self.batch_seconds):
                batches.append(self._padded(pieces, [places[index] for index in bucket]))
        return batches

    def _padded(self, blocks: list[Any], places: list[int]) -> _Batch:
        """The blocks become views of the batch, so their audio is held and freed only once."""
        rows = [row for p in places for row in np.atleast_2d(blocks[p].waveform.numpy())]
        # NumPy asks for huge pages, and wakes no threads to compete with the readers.
        padded = np.zeros((len(rows), max(map(len, rows))), rows[0].dtype)
        for target, samples in zip(padded, rows, strict=True):
            target[: len(samples)] = samples
        waveform, lengths = torch.from_numpy(padded), torch.tensor(list(map(len, rows)))
        waveform, row = waveform.pin_memory() if self.device.type == "cuda" else waveform, 0
        for place in places:
            own = blocks[place].waveform
            channels, samples = torch.atleast_2d(own).shape
            view = waveform[row : row + channels, :samples].view(own.shape)
            blocks[place], row = blocks[place]._replace(waveform=view), row + channels
        return _Batch(places, waveform, lengths, self.job.prepare([blocks[p] for p in places]))

    def _attempt(self, pieces: list[Any], batch: _Batch) -> Iterable[T | Failure]:
        """A batch that runs out of memory is halved, until a lone block is to blame."""
        blocks = [pieces[place] for place in batch.places]
        rates, seconds = (
            (blocks[0].source_rate, blocks[0].sample_rate),
            batch.waveform.numel() / blocks[0].source_rate,
        )
        measured = (
            not self.bytes_per_second
            and (len(pieces) > 1 or blocks[0].stop is not None)
            and seconds >= min(_MEASURED_BATCH, self.batch_seconds / 2)
        )
        try:
            with torch.no_grad(), PeakMemory() if measured else nullcontext() as peak:
                waveform, lengths = (
                    x.to(self.device, non_blocking=self.device.type == "cuda") for x in batch[1:3]
                )
                waveform = resample(waveform, *rates, lengths)
                lengths = resampled_lengths(lengths, *rates)
                results = self.job.compute(waveform, lengths, blocks, batch.prepared)
                results = results if self.job.helpers.are_running else list(results)
            self.bytes_per_second = self.bytes_per_second if peak is None else peak.bytes / seconds
            return results
        except (MemoryError, RuntimeError) as error:
            if not _is_out_of_memory(error):
                raise
        # Only here, past the handler, has the traceback let go of the failed batch's tensors.
        if len(blocks) == 1:
            return [Failure(blocks[0].utterance, f"{blocks[0].utterance.label}: {_OUT_OF_MEMORY}")]
        self.longest_batch, half = min(self.longest_batch, seconds / 2), len(blocks) // 2
        halves = (self._padded(pieces, part) for part in (batch.places[:half], batch.places[half:]))
        return [result for part in halves for result in self._attempt(pieces, part)]


def _let_go(*lists: list[Any]) -> None:
    """In the computing thread, giving a window's memory back would keep a GPU waiting."""
    for each in lists:
        each.clear()


def _seconds(pieces: Iterable[_Piece]) -> float:
    return sum(piece.seconds for piece in pieces if isinstance(piece, Block))


def _is_out_of_memory(error: Exception) -> bool:
    by_type = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return by_type or any(sign in str(error) for sign in ("out of memory", "can't allocate memory"))
