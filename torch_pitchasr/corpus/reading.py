"""An utterance's audio, whole or in overlapping blocks."""

import dataclasses
import math
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.dsp.blocks import BLOCK_SECONDS, CONTEXT_SECONDS, WHOLE_SECONDS
from torch_pitchasr.dsp.boundary import LOUDEST, WRONG_SCALE
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.io.audio import (
    AUDIO_SUFFIXES,
    AudioError,
    AudioFile,
    Channel,
    RawFormat,
    is_stream,
    open_audio,
    spooled,
)
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.decoding import Decoded
from torch_pitchasr.io.inputs import Inputs, read_corpus
from torch_pitchasr.io.utterances import Samples, Utterance

_USUAL_RATE = 16000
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
    sample_rate: int | None = None
    """Of clips and other samples that do not say. The default is the module's, or else 16 kHz."""

    def corpus(self, inputs: Inputs) -> Corpus:
        return read_corpus(inputs, encoding=self.encoding, allow_pipes=self.allow_pipes)

    def utterances(self, inputs: Inputs) -> list[Utterance]:
        """All at once, and so with all the audio of any shards."""
        return list(self.corpus(inputs))

    def channel_of(self, utterance: Utterance) -> Channel:
        return self.channel if utterance.channel is None else utterance.channel

    def channel_label(self, utterance: Utterance) -> str:
        """As CTM has it: counted from 1, which also stands for a mean of channels."""
        channel = self.channel_of(utterance)
        return str(channel + 1) if isinstance(channel, int) else "1"


class Block(NamedTuple):
    """Part or all of an utterance. Positions are samples at ``sample_rate``, and whole hops."""

    utterance: Utterance
    waveform: Tensor
    """``(samples,)`` or a row for each channel, still at ``source_rate``."""
    source_rate: int
    subtype: str
    sample_rate: int
    offset: int = 0
    """Where the waveform starts in the utterance."""
    start: int = 0
    stop: int | None = None
    """The part that this block answers for; the rest is context. None is the end."""

    @property
    def seconds(self) -> float:
        """Of all its channels together."""
        return self.waveform.numel() / self.source_rate

    def kept(self, step: float = 1) -> slice:
        """That part, in units of ``step`` samples."""
        return slice(
            round(self.start / step), None if self.stop is None else round(self.stop / step)
        )

    def resampled(self) -> Tensor:
        return resample(self.waveform, self.source_rate, self.sample_rate)


@dataclasses.dataclass
class AudioReader:
    """Reads utterances for the rate of ``framing``, or without one for their own rates."""

    reading: Reading
    framing: Framing | None
    lowest_rate: int = 0
    unit_scale: bool = False
    """Refuse floats on the 16-bit scale, for a module that keeps the level."""
    mono: bool = True
    in_blocks: bool = True

    def __post_init__(self) -> None:
        self._streams: dict[Path, IO[bytes]] = {}
        self._piped, self._lock = threading.local(), threading.Lock()

    def whole(self, utterance: Utterance) -> Block:
        """At the rate that is asked for. A long one is resampled in blocks, to bound the memory."""
        parts = []
        for block in self._blocks(utterance):
            own = block.resampled()
            parts.append(own[..., block.kept()] if block.start or block.stop else own)
        waveform = torch.cat(parts, -1) if len(parts) > 1 else parts[0]
        return Block(utterance, waveform, block.sample_rate, block.subtype, block.sample_rate)

    def blocks(self, utterance: Utterance) -> Iterator[Block]:
        return self._blocks(utterance) if self.in_blocks else map(self.whole, [utterance])

    def _blocks(self, utterance: Utterance) -> Iterator[Block]:
        with self._open(utterance) as (audio, first, last):
            framing = self.framing or Framing(audio.sample_rate)
            about = audio.sample_rate, audio.subtype, framing.sample_rate
            if last - first <= WHOLE_SECONDS * audio.sample_rate:
                held = self._read(audio, first, last)
                size = resampled_lengths(held.shape[-1], audio.sample_rate, framing.sample_rate)
                if size < framing.frame_length:
                    milliseconds = 1000 * size / framing.sample_rate
                    raise ValueError(f"the audio is shorter than one frame ({milliseconds:.1f} ms)")
                yield Block(utterance, held, *about)
                return
            ratio = audio.sample_rate / framing.sample_rate
            size, context = (
                framing.hops(s) * framing.hop_length for s in (BLOCK_SECONDS, CONTEXT_SECONDS)
            )
            held, held_from, start = self._read(audio, first, first + audio.sample_rate), first, 0
            while True:
                offset = max(0, start - context)
                begin = first + round(offset * ratio)
                end = min(last, first + math.ceil((start + size + context) * ratio))
                # Compressed formats seek slowly and inexactly, so each sample is read only once.
                fresh = self._read(audio, held_from + held.shape[-1], end)
                held, held_from = torch.cat([held[..., begin - held_from :], fresh], -1), begin
                final = end == last or begin + held.shape[-1] < end
                stop = None if final else start + size - offset
                yield Block(utterance, held, *about, offset, start - offset, stop)
                if final:
                    return
                start += size

    def _read(self, audio: AudioFile, start: int, stop: int) -> Tensor:
        samples = audio.read(start, stop, self.mono)
        if self.unit_scale and not audio.holds_integers and samples.abs().max() > LOUDEST:
            raise ValueError(WRONG_SCALE)
        return samples

    def start_seconds(self, utterance: Utterance) -> float:
        """Where the utterance starts in its recording."""
        if not utterance.in_samples:
            return utterance.start
        with self._open(utterance) as (audio, first, _):
            return first / audio.sample_rate

    @contextmanager
    def _open(self, utterance: Utterance) -> Iterator[tuple[AudioFile, int, int]]:
        """The recording, and the span of the utterance's samples in it."""
        channel = self.reading.channel_of(utterance)
        source, raw = self._audio_of(utterance)
        with open_audio(source, channel, raw, utterance.label, utterance.archive_offset) as audio:
            rate = audio.sample_rate
            if rate < self.lowest_rate:
                raise ValueError(f"its rate of {rate} Hz is under {self.lowest_rate} Hz")
            duration, unit = audio.length / rate, rate if utterance.in_samples else 1
            start = utterance.start / unit
            end = duration if utterance.end is None else utterance.end / unit
            if not start < min(end, duration) or end > duration + _OVERSHOOT_SECONDS:
                raise ValueError(f"the segment {start:g}-{end:g} s does not fit in {duration:g} s")
            yield audio, round(start * rate), min(audio.length, round(end * rate))

    def _audio_of(self, utterance: Utterance) -> tuple[Path | bytes | Decoded, RawFormat | None]:
        source, row = utterance.source, utterance.row
        if row is not None and row.problem:
            raise AudioError(f"{utterance.label}: {row.problem}")
        if row is not None and isinstance(row.audio, bytes):
            return row.audio, None if row.suffix in AUDIO_SUFFIXES else self.reading.raw
        if row is not None and isinstance(row.audio, Samples):
            return self._loaded(row.audio, utterance.label), None
        if isinstance(source, Path):
            return self._seekable(source), self.reading.raw
        return self._run(source, utterance.label), None

    def _loaded(self, samples: Samples, label: str) -> Decoded:
        usual = self.framing.sample_rate if self.framing else _USUAL_RATE
        try:
            channels = np.asarray(samples.load(), np.float32)
        except Exception as error:  # lhotse passes on whatever its back ends raise.
            raise AudioError(f"{label}: {str(error).strip().partition(chr(10))[0]}") from error
        rate = samples.sample_rate or self.reading.sample_rate or usual
        return Decoded(channels.T, rate, "FLOAT")

    def _seekable(self, path: Path) -> Path:
        """A pipe can be read only once, so what it held is kept."""
        with suppress(OSError, ValueError):  # Opening it will say why.
            if path in self._streams or is_stream(path):
                with self._lock:
                    if path not in self._streams:
                        self._streams[path] = spooled(path)
                return Path(self._streams[path].name)
        return path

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
    return AudioReader(reading or Reading(), framing).whole(Utterance(path)).waveform
