"""Model-labelled transcripts: what two recognisers hear in recordings that come without any.

Whisper small gives the words, and Moonshine tiny a second opinion on each of them.
"""

import argparse
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import jiwer
import numpy as np

from recipes.broad.pool import RATE, Pool, Recording
from recipes.common import cached
from recipes.peers.detectors import SILERO_HOP, silero
from recipes.peers.recognizers import moonshine

WHISPER = "openai/whisper-small"
_WINDOW, _MARGIN = 30 * RATE, RATE // 5
_WINDOWS_AT_ONCE = 4
_MOST_TOKENS = 200


class Transcript(NamedTuple):
    words: tuple[str, ...]
    agreed: tuple[bool, ...]
    """For each word, whether the second teacher heard it too."""


class Whisper:
    """In 8 bits, through CTranslate2. It writes numbers out."""

    def __init__(self, workers: int) -> None:
        self.workers = workers

    @cached_property
    def parts(self) -> tuple[Any, Any]:
        import ctranslate2
        from transformers import WhisperProcessor

        with TemporaryDirectory() as folder:
            converter = ctranslate2.converters.TransformersConverter(WHISPER)
            converter.convert(folder, quantization="int8", force=True)
            model = ctranslate2.models.Whisper(folder, inter_threads=self.workers, intra_threads=1)
        return model, WhisperProcessor.from_pretrained(WHISPER)

    def __call__(self, windows: Sequence[np.ndarray]) -> list[str]:
        from ctranslate2 import StorageView

        model, processor = self.parts
        features = processor.feature_extractor(windows, sampling_rate=RATE).input_features
        prompt = ["<|startoftranscript|>", "<|en|>", "<|transcribe|>", "<|notimestamps|>"]
        vocabulary = processor.tokenizer.get_vocab().items()
        numerals = [number for token, number in vocabulary if re.search(r"[0-9$%]", token)]
        results = model.generate(
            StorageView.from_array(np.stack(features)),
            [prompt] * len(windows),
            beam_size=1,
            max_length=2 * _MOST_TOKENS,  # Half of it is kept for a prompt.
            suppress_tokens=[-1, *numerals],
        )
        return [processor.tokenizer.decode(result.sequences_ids[0]) for result in results]


def plain_words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+(?:'[^\W_]+)*", text.lower().replace("\u2019", "'"))


def _speech_in(pool: Pool, recording: Recording) -> Recording:
    """Without the pauses at its ends, which would fill a third of Whisper's windows."""
    (spoken,) = np.nonzero(silero(pool.read(recording)) > 0.3)
    if not len(spoken):
        return recording._replace(length=0)
    first = max(0, int(spoken[0]) * SILERO_HOP - _MARGIN)
    stop = min(recording.length, (int(spoken[-1]) + 1) * SILERO_HOP + _MARGIN)
    return recording._replace(start=recording.start + first, length=stop - first)


def _windows(recordings: Sequence[Recording]) -> list[list[Recording]]:
    """A window costs the same however little it holds, so each goes into the first with room."""
    windows: list[list[Recording]] = []
    room: list[int] = []
    for recording in recordings:
        place = next((n for n, left in enumerate(room) if left >= recording.length), len(room))
        if place == len(room):
            windows.append([])
            room.append(_WINDOW)
        windows[place].append(recording)
        room[place] -= recording.length
    return windows


def divided(words: Sequence[str], opinions: Sequence[Sequence[str]]) -> list[Transcript]:
    """A window's ``words``, shared out among its recordings by the second teacher's of each."""
    owners = [number for number, opinion in enumerate(opinions) for _ in opinion]
    shares: list[list[tuple[str, bool]]] = [[] for _ in opinions]
    if words and owners:
        second = " ".join(word for opinion in opinions for word in opinion)
        for chunk in jiwer.process_words(second, " ".join(words)).alignments[0]:
            for step, word in enumerate(words[chunk.hyp_start_idx : chunk.hyp_end_idx]):
                place = max(0, min(chunk.ref_start_idx + step, chunk.ref_end_idx - 1))
                shares[owners[place]].append((word, chunk.type == "equal"))
    return [Transcript(tuple(w for w, _ in own), tuple(a for _, a in own)) for own in shares]


def transcripts(
    options: argparse.Namespace, pool: Pool, recordings: Sequence[Recording]
) -> dict[str, Transcript]:
    """By the recordings' ids. A run that was stopped goes on where it was."""
    chosen = zlib.crc32(" ".join(recording.id for recording in recordings).encode())
    folder: Path = options.cache / "teachers" / f"{chosen:08x}"
    workers = os.cpu_count() or 1
    whisper = Whisper(workers)
    trimmed = cached(folder / "speech", lambda: [_speech_in(pool, r) for r in recordings])
    windows = _windows([recording for recording in trimmed if 0 < recording.length <= _WINDOW])
    starts = range(0, len(windows), _WINDOWS_AT_ONCE)
    if not all((folder / str(start)).exists() for start in starts):
        _ = whisper.parts  # Once, before the threads ask for it.

    def hear(group: list[list[Recording]]) -> list[tuple[str, list[list[str]]]]:
        audio = [[pool.read(recording) for recording in window] for window in group]
        texts = whisper([np.concatenate(window) for window in audio])
        return [(text, list(map(moonshine, own))) for text, own in zip(texts, audio, strict=True)]

    def label(start: int) -> Iterator[tuple[str, Transcript]]:
        group = windows[start : start + _WINDOWS_AT_ONCE]
        heard = cached(folder / str(start), lambda: hear(group))
        for window, (text, opinions) in zip(group, heard, strict=True):
            ids = (recording.id for recording in window)
            yield from zip(ids, divided(plain_words(text), opinions), strict=True)

    with ThreadPoolExecutor(workers) as threads:
        groups = threads.map(lambda start: list(label(start)), starts)
        return {name: transcript for group in groups for name, transcript in group}
