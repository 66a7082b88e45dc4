"""An utterance's audio, whole or in overlapping blocks."""

import dataclasses
import math
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.io.audio import AudioError, AudioFile, RawFormat, open_audio
from torch_pitchasr.io.inputs import Inputs, read_inputs
from torch_pitchasr.io.utterances import Utterance

WHOLE_SECONDS = 60
"""Longer utterances are processed in blocks."""
BLOCK_SECONDS, CONTEXT_SECONDS = 30, 3
_OVERSHOOT_SECONDS = 0.5  # As in Kaldi: how far a segment may end past its recording.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """How inputs are read."""

    channel: int | None = None
    """Take this channel, counted from 0, instead of the mean of all. A manifest's choice wins."""
    raw: RawFormat | None = None
    """The layout of headerless files."""
    encoding: str | None = None
    """Of manifests that have no byte-order mark and are not UTF-8."""
    allow_pipes: bool = False
    """Let the shell run the commands in a ``wav.scp``."""

    def utterances(self, inputs: Inputs) -> list[Utterance]:
        return read_inputs(inputs, encoding=self.encoding, allow_pipes=self.allow_pipes)


class Block(NamedTuple):
    """Part or all of an utterance. Positions are in samples, and multiples of the hop."""

    waveform: Tensor
    sample_rate: int
    offset: int
    """Where the waveform starts in the utterance."""
    start: int
    stop: int | None
    """The part that this block answers for; the rest is context. None is the end."""

    def kept(self, step: float = 1) -> slice:
        """That part, in units of ``step`` samples."""
        return slice(
            round(self.start / step), None if self.stop is None else round(self.stop / step)
        )


class AudioReader:
    """Reads utterances at the rate of ``framing``, or without one at their own rates."""

    def __init__(self, reading: Reading, framing: Framing | None, lowest_rate: int = 0) -> None:
        self.reading = reading
        self.framing = framing
        self.lowest_rate = lowest_rate
        self._piped = threading.local()

    def whole(self, utterance: Utterance, at_most: float = math.inf) -> Block | None:
        """The utterance as one block, or None if it lasts longer than ``at_most`` seconds."""
        with self._open(utterance) as (audio, first, last):
            if last - first > at_most * audio.sample_rate:
                return None
            framing = self.framing or Framing(audio.sample_rate)
            waveform = resample(audio.read(first, last), audio.sample_rate, framing.sample_rate)
            if len(waveform) < framing.frame_length:
                milliseconds = 1000 * len(waveform) / framing.sample_rate
                raise ValueError(f"the audio is shorter than one frame ({milliseconds:.1f} ms)")
            return Block(waveform, framing.sample_rate, 0, 0, None)

    def blocks(self, utterance: Utterance) -> Iterator[Block]:
        with self._open(utterance) as (audio, first, last):
            framing = self.framing or Framing(audio.sample_rate)
            ratio = audio.sample_rate / framing.sample_rate
            size, context = (
                framing.hops(s) * framing.hop_length for s in (BLOCK_SECONDS, CONTEXT_SECONDS)
            )
            held, held_from, start = audio.read(first, first + 1), first, 0
            while True:
                offset = max(0, start - context)
                begin = first + round(offset * ratio)
                end = min(last, first + math.ceil((start + size + context) * ratio))
                # Compressed formats seek slowly and inexactly, so each sample is read only once.
                held = torch.cat(
                    [held[begin - held_from :], audio.read(held_from + len(held), end)]
                )
                held_from, final = begin, end == last or begin + len(held) < end
                waveform = resample(held, audio.sample_rate, framing.sample_rate)
                stop = None if final else start + size - offset
                yield Block(waveform, framing.sample_rate, offset, start - offset, stop)
                if final:
                    return
                start += size

    @contextmanager
    def _open(self, utterance: Utterance) -> Iterator[tuple[AudioFile, int, int]]:
        """The recording, and the span of the utterance's samples in it."""
        channel = self.reading.channel if utterance.channel is None else utterance.channel
        source = utterance.source
        path = source if isinstance(source, Path) else self._run(source, utterance.label)
        raw = self.reading.raw if path is source else None
        with open_audio(path, channel, raw, utterance.label) as audio:
            if audio.sample_rate < self.lowest_rate:
                raise ValueError(
                    f"its rate of {audio.sample_rate} Hz is under {self.lowest_rate} Hz"
                )
            duration = audio.length / audio.sample_rate
            end = duration if utterance.end is None else utterance.end
            if not utterance.start < min(end, duration) or end > duration + _OVERSHOOT_SECONDS:
                raise ValueError(
                    f"the segment {utterance.start:g}-{end:g} s does not fit in {duration:g} s"
                )
            rate = audio.sample_rate
            yield audio, round(utterance.start * rate), min(audio.length, round(end * rate))

    def _run(self, command: str, label: str) -> Path:
        """A file with the command's output. Each thread keeps its latest, for the next segment."""
        if not self.reading.allow_pipes:
            raise AudioError(f"{label}: shell commands run only with --allow-pipes")
        if getattr(self._piped, "command", None) != command:
            output: IO[bytes] = tempfile.NamedTemporaryFile()  # noqa: SIM115
            done = subprocess.run(
                command,
                shell=True,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.PIPE,
                check=False,
            )
            if done.returncode:
                complaint = done.stderr.decode(errors="replace").strip()[-300:]
                output.close()
                raise AudioError(
                    f"{label}: the command ended with status {done.returncode}: {complaint}"
                )
            self._piped.command, self._piped.output = command, output
        return Path(self._piped.output.name)


def read_file(path: Path, framing: Framing, reading: Reading | None = None) -> Tensor:
    """One file as ``(samples,)`` at the framing's rate, with at least one frame."""
    block = AudioReader(reading or Reading(), framing).whole(Utterance(path))
    assert block is not None
    return block.waveform


def load_clips(
    inputs: Inputs,
    sample_rate: int,
    reading: Reading | None = None,
    on_error: Callable[[AudioError], None] | None = None,
) -> list[Clip]:
    """Transcribed inputs in memory, for training or evaluation.

    An unreadable file raises an error, or with ``on_error`` is passed to it and skipped.
    """
    reading = reading or Reading()
    reader, clips = AudioReader(reading, Framing(sample_rate)), []
    for utterance in reading.utterances(inputs):
        if utterance.words is None:
            raise ValueError(
                f"{utterance.label}: no transcript; give a manifest with a text column, or a Kaldi "
                "directory with a text file"
            )
        try:
            block = reader.whole(utterance)
        except AudioError as error:
            if on_error is None:
                raise
            on_error(error)
        else:
            assert block is not None
            clips.append(Clip(utterance.id, block.waveform, utterance.words, utterance.speaker))
    return clips
