"""Hours of audio in one memory-mapped file, which parallel trainings share."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torch_pitchasr as pa
from torch_pitchasr.data.mixing import active_power
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.io.atomic import replacing, write_text

RATE = 16000
STEP = 80
"""Recordings start on multiples of this many samples, so that labels can lie beside them."""


class Recording(NamedTuple):
    id: str
    words: tuple[str, ...]
    speaker: str
    corpus: str
    start: int
    length: int
    power: float
    """While it is active."""
    clarity: float
    """Decibels from its quiet tenth up to that power."""


class Pool:
    """``make`` gives pairs of a corpus's name and a clip. It runs only if ``path`` is new."""

    def __init__(self, path: Path, make: Callable[[], Iterable[tuple[str, pa.Clip]]]) -> None:
        self.path, index = path, path.with_suffix(".json")
        if not index.exists():
            write_text(index, json.dumps(_store(path.with_suffix(".pcm"), make())))
        self.samples = np.memmap(path.with_suffix(".pcm"), np.int16, "r")
        rows = json.loads(index.read_text())
        self.recordings = [Recording(name, tuple(words), *rest) for name, words, *rest in rows]

    def read(self, recording: Recording, start: int = 0, length: int | None = None) -> np.ndarray:
        """A stretch of the recording, with zeros where it reaches past either end."""
        length = recording.length if length is None else length
        first, stop = max(start, 0), min(start + length, recording.length)
        stretch = np.zeros(length, np.float32)
        if first < stop:
            stored = self.samples[recording.start + first : recording.start + stop]
            np.multiply(stored, np.float32(2**-15), out=stretch[first - start : stop - start])
        return stretch

    def clip(self, recording: Recording, rate: int = RATE) -> pa.Clip:
        waveform = resample(torch.from_numpy(self.read(recording)), RATE, rate)
        return pa.Clip(recording.id, waveform, recording.words, recording.speaker)


def _store(path: Path, clips: Iterable[tuple[str, pa.Clip]]) -> list[Recording]:
    recordings, start = [], 0
    with replacing(path) as partial, partial.open("wb") as file:
        for corpus, clip in clips:
            waveform = clip.waveform[: len(clip.waveform) // STEP * STEP]
            waveform = waveform - waveform.mean()
            if len(waveform) < RATE // 10 or not waveform.any():
                continue
            waveform = waveform * (0.99 / waveform.abs().max())
            file.write((waveform * 2**15).round().short().numpy().tobytes())
            power = active_power(waveform, RATE)
            quiet = waveform.unfold(0, 512, 256).square().mean(1).quantile(0.1).item()
            clarity = 10 * float(np.log10(power / (quiet + 1e-10)))
            about = clip.id, clip.words, clip.speaker, corpus
            recordings.append(Recording(*about, start, len(waveform), power, clarity))
            start += len(waveform)
    return recordings
