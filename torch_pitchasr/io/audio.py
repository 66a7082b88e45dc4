"""Reading audio files: whole, or not at all and with the cause."""

import functools
import io
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, BinaryIO, Literal, NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.io.atomic import STANDARD_STREAM
from torch_pitchasr.io.containers import archived, needs_ffmpeg, with_true_length
from torch_pitchasr.io.decoding import Decoded, collected, through_ffmpeg, unshortened

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".wv1", ".wv2", ".shn"}
    | {".aif", ".aiff", ".au", ".caf", ".w64", ".rf64", ".wv", ".aac", ".amr", ".3gp"}
    | {".m4a", ".m4b", ".mp4", ".mov", ".webm", ".mka", ".mkv", ".wma"}
)
RAW_SUFFIXES = frozenset({".raw", ".pcm", ".08"})

# Far beyond real recordings, so that a damaged header is refused before memory is asked for.
SAMPLE_RATES = range(1000, 768_001)
MAX_CHANNELS = 256
MAX_HOURS = 100
_READ_FRAMES = 1 << 20

Channel = int | tuple[int, ...] | None
"""One channel, counted from 0, or those to average. None is all of them."""


class AudioError(ValueError):
    """A file that holds no usable audio. The message names the file and the cause."""


class RawFormat(NamedTuple):
    """What a headerless file of 16-bit PCM cannot say for itself."""

    sample_rate: int
    byte_order: Literal["little", "big"] = "little"
    channels: int = 1


class _SequentialFile(soundfile.SoundFile):
    def __init__(self, file: Any, *arguments: Any) -> None:
        # soundfile cannot encode a name that is not UTF-8.
        as_bytes = isinstance(file, Path) and os.name == "posix"
        super().__init__(os.fsencode(file) if as_bytes else file, *arguments)

    @property
    def can_seek(self) -> bool:
        return super().seekable()

    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which is slow and inexact in compressed files.
        return False


class AudioFile:
    """An open recording. Get one from :func:`open_audio`."""

    def __init__(self, source: soundfile.SoundFile | Decoded, channel: Channel) -> None:
        if isinstance(source, Decoded):
            self.sample_rate, (self.length, channels) = source.sample_rate, source.samples.shape
        else:
            self.sample_rate, self.length, channels = (
                source.samplerate,
                source.frames,
                source.channels,
            )
        if self.sample_rate not in SAMPLE_RATES:
            raise ValueError(f"its sample rate of {self.sample_rate} Hz is outside 1-768 kHz")
        if channels > MAX_CHANNELS:
            raise ValueError(f"it has {channels} channels; the limit is {MAX_CHANNELS}")
        if self.length > MAX_HOURS * 3600 * self.sample_rate:
            raise ValueError(f"its header gives no length, or more than {MAX_HOURS} hours")
        if self.length == 0:
            raise ValueError("the audio is empty")
        self.chosen = None if channel is None else np.atleast_1d(channel).tolist()
        if absent := [number for number in self.chosen or () if not 0 <= number < channels]:
            raise ValueError(f"it has no channel {absent[0]}, only {channels}, counted from 0")
        self.source, self.subtype, self.position = source, source.subtype, 0
        self.signs: np.ndarray | None = None

    @property
    def holds_integers(self) -> bool:
        """Then its samples are finite and within full scale."""
        return self.subtype.startswith("PCM") and not isinstance(self.source, Decoded)

    def read(self, start: int = 0, stop: int | None = None, mono: bool = True) -> Tensor:
        """The samples ``start <= n < stop`` that exist: ``(samples,)``, or a row a channel."""
        stop, parts = self.length if stop is None else min(self.length, stop), []
        while start < stop and len(part := self._frames(start, min(stop - start, _READ_FRAMES))):
            if not self.holds_integers and not np.isfinite(part).all():
                raise ValueError("the audio holds NaN or infinite samples")
            part, start = part if self.chosen is None else part[:, self.chosen], start + len(part)
            parts.append(self._mixed(part) if mono else part.T)
        if not parts:
            raise ValueError("the audio is empty")
        if len(parts) == 1 and not isinstance(self.source, Decoded):  # Nothing else holds it.
            return torch.from_numpy(np.ascontiguousarray(parts[0]))
        return torch.from_numpy(np.concatenate(parts, -1))

    def _frames(self, start: int, count: int) -> np.ndarray:
        if isinstance(self.source, Decoded):
            return np.asarray(self.source.samples[start : start + count])
        if start != self.position:
            self.source.seek(start)
        part = self.source.read(count, "float32", always_2d=True)
        self.position = start + len(part)
        return part

    def _mixed(self, part: np.ndarray) -> np.ndarray:
        """The channels' mean. Once they are seen to cancel, those in opposite phase are turned."""
        if part.shape[1] == 1:
            return part[:, 0]
        if self.signs is None:
            mean, powers = part.mean(1), part.var(0)
            # Unrelated channels would leave four times as much.
            if len(part) < 256 or 4 * len(powers) * mean.var() >= powers.mean():
                return mean
            loudest = part[:, powers.argmax()]
            self.signs = np.where((loudest - loudest.mean()) @ part < 0, -1, 1).astype(np.float32)
        return (part * self.signs).mean(1)


def is_stream(path: Path) -> bool:
    """Standard input or a pipe, which cannot seek and can be read only once."""
    return path == STANDARD_STREAM or path.is_fifo()


def spooled(path: Path) -> IO[bytes]:
    """A file with all that a stream holds."""
    copy = tempfile.NamedTemporaryFile()  # noqa: SIM115
    with ExitStack() as stack:
        stream = (
            sys.stdin.buffer if path == STANDARD_STREAM else stack.enter_context(path.open("rb"))
        )
        shutil.copyfileobj(stream, copy)
    copy.flush()
    return copy


@contextmanager
def open_audio(
    source: Path | bytes | Decoded,
    channel: Channel = None,
    raw: RawFormat | None = None,
    name: str | None = None,
    offset: int | None = None,
) -> Iterator[AudioFile]:
    """Open a file, its bytes, its samples, or the recording at an ``offset`` of a Kaldi archive.

    Whatever goes wrong while it is open is an :class:`AudioError`.
    """
    name = name or (str(source) if isinstance(source, Path) else "the audio")
    try:
        with ExitStack() as stack:
            if isinstance(source, Path) and is_stream(source):
                source = Path(stack.enter_context(spooled(source)).name)
            opened = source if isinstance(source, Decoded) else _source(source, raw, offset, stack)
            yield AudioFile(opened, channel)
    except AudioError:
        raise
    except soundfile.LibsndfileError as error:
        raise AudioError(f"{name}: damaged, or not audio ({error.error_string})") from error
    except OSError as error:
        raise AudioError(f"{name}: {error.strerror or error}") from error
    except ValueError as error:
        raise AudioError(f"{name}: {error}") from error


def _bytes_of(source: Path | bytes, offset: int | None) -> BinaryIO:
    if isinstance(source, bytes):
        return io.BytesIO(source)
    return source.open("rb") if offset is None else io.BytesIO(archived(source, offset))


def _source(
    source: Path | bytes, raw: RawFormat | None, offset: int | None, stack: ExitStack
) -> Any:
    file = stack.enter_context(_bytes_of(source, offset))
    if not (head := file.read(1024)):
        raise ValueError("the file is empty")
    suffix = source.suffix.lower() if isinstance(source, Path) else ""
    given = source if isinstance(source, Path) and offset is None else file
    if raw is not None and offset is None and suffix not in AUDIO_SUFFIXES:
        file.seek(0)
        layout = raw.sample_rate, raw.channels, "PCM_16", raw.byte_order, "RAW"
        return stack.enter_context(_SequentialFile(given, "r", *layout))
    if suffix in RAW_SUFFIXES:
        raise ValueError("it has no header: state its rate (--raw-rate, or raw=)")
    if not needs_ffmpeg(file, head):
        try:
            given = with_true_length(file) or given
            file.seek(0)
            opened = stack.enter_context(_SequentialFile(given))
            if (
                opened.can_seek
                and opened.frames < 1 << 62
                and not opened.subtype.startswith("MPEG")
            ):
                return opened
        except soundfile.LibsndfileError:
            pass  # FFmpeg knows more codecs, and names the cause if it does not.
    if isinstance(source, bytes):
        return _decoded(source, None)
    status = source.stat()
    with _lock_of(source):
        return _decoded_once(source, offset, (status.st_ino, status.st_size, status.st_ctime_ns))


@functools.lru_cache(maxsize=64)
def _lock_of(_path: Path) -> threading.Lock:
    """So that threads that read segments of one recording do not all decode it."""
    return threading.Lock()


@functools.lru_cache(maxsize=4)
def _decoded_once(path: Path, offset: int | None, _stamp: tuple[int, ...]) -> Decoded:
    return _decoded(path, offset)


def _decoded(source: Path | bytes, offset: int | None) -> Decoded:
    with _bytes_of(source, offset) as file:
        head = file.read(1024)
        file.seek(0)
        if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
            return unshortened(file, head)
        try:
            return through_ffmpeg(file)
        except ValueError:
            file.seek(0)
            if needs_ffmpeg(file, head) or not head.startswith((b"RIFF", b"FORM", b".snd")):
                raise
            file.seek(0)
        with soundfile.SoundFile(file) as other:  # A codec that only libsndfile knows.
            parts = other.blocks(_READ_FRAMES, frames=other.frames, dtype="float32", always_2d=True)
            return Decoded(collected(parts), other.samplerate, other.subtype)


def load_audio(
    path: str | Path | bytes | BinaryIO,
    sample_rate: int | None = None,
    *,
    channel: int | None = None,
    raw: RawFormat | None = None,
) -> tuple[Tensor, int]:
    """A recording as ``(1, samples)`` floats in [-1, 1], and their rate.

    Args:
        path: A file's name, its bytes, the open file, or ``-`` for standard input.
        sample_rate: Resample to this rate.
        channel: Take this one, counted from 0, instead of the mean of all.
        raw: The layout of a headerless file.
    """
    name = getattr(path, "name", None) if hasattr(path, "read") else None
    with open_audio(
        _path_or_bytes(path), channel, raw, name if isinstance(name, str) else None
    ) as audio:
        waveform, rate = audio.read()[None], audio.sample_rate
    return resample(waveform, rate, sample_rate or rate), sample_rate or rate


def _path_or_bytes(given: Any) -> Path | bytes:
    if hasattr(given, "read"):
        if isinstance(given, io.TextIOBase):
            raise AudioError(f"{getattr(given, 'name', 'the file')}: open it as bytes, with 'rb'")
        given = given.read()
    if isinstance(given, bytes | bytearray | memoryview):
        return bytes(given)
    if (path := Path(given)) != STANDARD_STREAM and not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    return path
