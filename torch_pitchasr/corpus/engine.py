"""Runs a batched computation over any number of utterances, in bounded memory."""

import dataclasses
import logging
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_pitchasr.corpus.progress import progress_bar
from torch_pitchasr.corpus.reading import WHOLE_SECONDS, AudioReader, Block
from torch_pitchasr.data.clips import length_buckets, pad_batch
from torch_pitchasr.data.shards import choose_device
from torch_pitchasr.dsp.boundary import WRONG_SCALE
from torch_pitchasr.io.audio import AudioError
from torch_pitchasr.io.utterances import Utterance

T = TypeVar("T")
logger = logging.getLogger("torch_pitchasr")

_Read = Block | str | None
"""An utterance's audio, or why it is unreadable, or None if it is too long to read at once."""

_BATCHES_SORTED_TOGETHER = 8
_READ_AHEAD = 64
_OUT_OF_MEMORY = "out of memory, even in a batch of its own"
_MEGABYTES_PER_SECOND = 3.0
"""The working memory of the hungriest front end, for each second of 8 kHz audio."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Running:
    """Where and in what portions the work is done. No result depends on it beyond rounding."""

    device: str = "auto"
    memory: float | None = None
    """Megabytes for one batch. The default suits a CPU's cache, or takes a third of a GPU."""
    workers: int = 2
    """Threads that read and resample audio."""
    progress: bool = False

    def batch_samples(self, device: torch.device) -> float:
        megabytes = self.memory or 200
        if self.memory is None and device.type == "cuda":
            megabytes = torch.cuda.mem_get_info(device)[0] / 3e6
        return 8000 * megabytes / _MEGABYTES_PER_SECOND


class Report(NamedTuple):
    done: int
    """Utterances that this run finished."""
    reused: int
    """Utterances that an earlier run had finished."""
    failures: list[str]
    """For each skipped input, its name and the cause."""


class Engine(Generic[T]):
    """``compute(waveform, lengths, sample_rate)`` gives a result for each item of a batch.

    ``trim(result, block)`` then cuts one down to the part that its block answers for.
    """

    def __init__(
        self,
        compute: Callable[[Tensor, Tensor, int], Sequence[Any]],
        trim: Callable[[Any, Block], T],
        reader: AudioReader,
        running: Running,
    ) -> None:
        self.compute = compute
        self.trim = trim
        self.reader = reader
        self.running = running
        self.device = choose_device(running.device)
        self.budget = running.batch_samples(self.device)
        self.failures: list[str] = []
        self.seconds = 0.0

    def run(self, utterances: Sequence[Utterance]) -> Iterator[list[tuple[Utterance, list[T]]]]:
        """Groups of utterances in their order, each with the results of its blocks.

        One that fails is logged, added to ``failures`` and left out.
        """
        with progress_bar(len(utterances), self.running.progress) as update:
            for window in self._windows(utterances):
                outcomes = self._window_outcomes(window)
                finished = []
                for (utterance, _), outcome in zip(window, outcomes, strict=True):
                    if isinstance(outcome, list):
                        finished.append((utterance, outcome))
                    else:
                        self.failures.append(outcome)
                        logger.warning("skipped %s", outcome)
                yield finished
                update(len(window), self.seconds)

    def _windows(self, utterances: Iterable[Utterance]) -> Iterator[list[tuple[Utterance, _Read]]]:
        """Runs of utterances that fill a few batches, read ahead by the workers."""
        window, samples = [], 0.0
        for utterance, read in self._read_ahead(utterances):
            window.append((utterance, read))
            samples += len(read.waveform) if isinstance(read, Block) else self.budget
            if samples >= _BATCHES_SORTED_TOGETHER * self.budget or read is None:
                yield window
                window, samples = [], 0
        if window:
            yield window

    def _read_ahead(self, utterances: Iterable[Utterance]) -> Iterator[tuple[Utterance, _Read]]:
        def read(utterance: Utterance) -> tuple[Utterance, _Read]:
            try:
                return utterance, self.reader.whole(utterance, WHOLE_SECONDS)
            except AudioError as error:
                return utterance, str(error)

        if self.running.workers == 0:
            yield from map(read, utterances)
            return
        pending: deque[Future[tuple[Utterance, _Read]]] = deque()
        with ThreadPoolExecutor(self.running.workers) as pool:
            for utterance in utterances:
                pending.append(pool.submit(read, utterance))
                if len(pending) > _READ_AHEAD:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()

    def _window_outcomes(self, window: list[tuple[Utterance, _Read]]) -> list[list[T] | str]:
        whole = iter(self._results([read for _, read in window if isinstance(read, Block)]))
        outcomes: list[list[T] | str] = []
        for utterance, read in window:
            if isinstance(read, str):
                outcomes.append(read)
                continue
            try:
                results = self._long_results(utterance) if read is None else [next(whole)]
            except AudioError as error:
                outcomes.append(str(error))
                continue
            causes = [f"{utterance.label}: {r}" for r in results if isinstance(r, str)]
            outcomes.append(causes[0] if causes else [r for r in results if not isinstance(r, str)])
        return outcomes

    def _long_results(self, utterance: Utterance) -> list[T | str]:
        results, held = [], []
        for block in self.reader.blocks(utterance):
            held.append(block)
            if block.stop is None or (len(held) + 1) * len(block.waveform) > self.budget:
                results += self._results(held)
                held = []
        return results

    def _results(self, blocks: list[Block]) -> list[T | str]:
        by_rate = defaultdict(list)
        for index, block in enumerate(blocks):
            by_rate[block.sample_rate].append(index)
        results: dict[int, T | str] = {}
        for indices in by_rate.values():
            for bucket in length_buckets([len(blocks[i].waveform) for i in indices], self.budget):
                batch = [indices[i] for i in bucket]
                results.update(zip(batch, self._attempt([blocks[i] for i in batch]), strict=True))
        self.seconds += sum(len(b.waveform[b.kept()]) / b.sample_rate for b in blocks)
        return [results[index] for index in range(len(blocks))]

    def _attempt(self, blocks: list[Block]) -> list[T | str]:
        """The batch's results. One that fails is halved, until a lone block gives the cause."""
        try:
            waveform, lengths = pad_batch([block.waveform for block in blocks])
            if self.device.type == "cuda":
                waveform = waveform.pin_memory()
            with torch.no_grad():
                waveform = waveform.to(self.device, non_blocking=self.device.type == "cuda")
                results = self.compute(waveform, lengths.to(self.device), blocks[0].sample_rate)
            return [self.trim(result, block) for result, block in zip(results, blocks, strict=True)]
        except (MemoryError, RuntimeError) as error:
            if (cause := _cause_in_the_input(error)) is None:
                raise
        # Only here, past the handler, has the traceback let go of the failed batch's tensors.
        if len(blocks) == 1:
            return [cause]
        half = len(blocks) // 2
        if cause == _OUT_OF_MEMORY:
            self.budget = min(self.budget, max(half * len(block.waveform) for block in blocks))
        return self._attempt(blocks[:half]) + self._attempt(blocks[half:])


def _cause_in_the_input(error: Exception) -> str | None:
    by_type = isinstance(error, MemoryError | torch.OutOfMemoryError)
    if by_type or any(sign in str(error) for sign in ("out of memory", "can't allocate memory")):
        return _OUT_OF_MEMORY
    return WRONG_SCALE if WRONG_SCALE in str(error) else None
