"""Reading and writing audio files."""

import io
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO, Literal, NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.io.containers import readable

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".wv1", ".wv2"}
    | {".aif", ".aiff", ".au", ".caf", ".w64", ".rf64"}
)
RAW_SUFFIXES = frozenset({".raw", ".pcm", ".08"})

# Far beyond real recordings, so that a damaged header is refused before memory is asked for.
SAMPLE_RATES = range(1000, 768_001)
MAX_CHANNELS = 256
MAX_HOURS = 100
_READ_FRAMES = 1 << 20


class AudioError(ValueError):
    """A file that holds no usable audio. The message names the file and the cause."""


class RawFormat(NamedTuple):
    """What a headerless file of 16-bit PCM cannot say for itself."""

    sample_rate: int
    byte_order: Literal["little", "big"] = "little"
    channels: int = 1


class _SequentialFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which garbles the next MP3 frame.
        return False


class AudioFile:
    """An open recording, read as one channel. Get one from :func:`open_audio`."""

    def __init__(self, file: soundfile.SoundFile, channel: int | None) -> None:
        if file.samplerate not in SAMPLE_RATES:
            raise ValueError(f"its sample rate of {file.samplerate} Hz is outside 1-768 kHz")
        if file.channels > MAX_CHANNELS:
            raise ValueError(f"it has {file.channels} channels; the limit is {MAX_CHANNELS}")
        if file.frames > MAX_HOURS * 3600 * file.samplerate:
            raise ValueError(f"its header gives no length, or more than {MAX_HOURS} hours")
        if file.frames == 0:
            raise ValueError("the audio is empty")
        if channel is not None and not 0 <= channel < file.channels:
            raise ValueError(f"it has no channel {channel}, only {file.channels}, counted from 0")
        self.file = file
        self.channel = channel
        self.position = 0
        self.sample_rate: int = file.samplerate
        self.length: int = file.frames

    def read(self, start: int = 0, stop: int | None = None) -> Tensor:
        """The samples ``start <= n < stop`` that exist, ``(samples,)``."""
        remaining = min(self.length, self.length if stop is None else stop) - start
        if start != self.position:
            self.position = self.file.seek(start)
        parts = []
        while remaining > 0:
            part = self.file.read(min(remaining, _READ_FRAMES), "float32", always_2d=True)
            if not len(part):
                break
            remaining -= len(part)
            self.position += len(part)
            single = self.channel is not None or part.shape[1] == 1
            parts.append(part[:, self.channel or 0] if single else part.mean(1))
        if not parts:
            raise ValueError("the audio is empty")
        samples = np.concatenate(parts)
        if not np.isfinite(samples).all():
            raise ValueError("the audio holds NaN or infinite samples")
        return torch.from_numpy(samples)


@contextmanager
def open_audio(
    source: str | Path | BinaryIO,
    channel: int | None = None,
    raw: RawFormat | None = None,
    name: str | None = None,
) -> Iterator[AudioFile]:
    """Open a file or stream. Whatever goes wrong while it is open is an :class:`AudioError`."""
    name = name or str(source)
    try:
        with ExitStack() as stack:
            layout = {}
            if isinstance(source, str | Path):
                path = Path(source)
                source = readable(path)
                if raw is not None and path.suffix.lower() not in AUDIO_SUFFIXES:
                    layout = {"samplerate": raw.sample_rate, "channels": raw.channels}
                    layout |= {"format": "RAW", "subtype": "PCM_16", "endian": raw.byte_order}  # type: ignore[dict-item]
                elif path.suffix.lower() in RAW_SUFFIXES:
                    raise ValueError("it has no header: state its rate (--raw-rate, or raw=)")
                if not isinstance(source, Path):
                    stack.enter_context(source)
            yield AudioFile(stack.enter_context(_SequentialFile(source, **layout)), channel)
    except AudioError:
        raise
    except soundfile.LibsndfileError as error:
        raise AudioError(f"{name}: damaged, or not audio ({error.error_string})") from error
    except OSError as error:
        raise AudioError(f"{name}: {error.strerror or error}") from error
    except ValueError as error:
        raise AudioError(f"{name}: {error}") from error


def load_audio(
    path: str | Path,
    sample_rate: int | None = None,
    *,
    channel: int | None = None,
    raw: RawFormat | None = None,
) -> tuple[Tensor, int]:
    """A file as ``(1, samples)`` floats in [-1, 1], and their rate.

    Args:
        sample_rate: Resample to this rate.
        channel: Take this one, counted from 0, instead of the mean of all.
        raw: The layout of a headerless file.
    """
    if not Path(path).exists():
        raise FileNotFoundError(f"{path}: no such file")
    with open_audio(path, channel, raw) as audio:
        waveform, rate = audio.read()[None], audio.sample_rate
    return resample(waveform, rate, sample_rate or rate), sample_rate or rate


def save_audio(path: str | Path, waveform: Tensor, sample_rate: int) -> None:
    """Write one channel as 16-bit audio, or as float WAV if 16 bits would clip it."""
    samples = waveform.detach().flatten().float().cpu().numpy()
    kind = Path(path).suffix.lstrip(".").upper()
    if kind not in ("WAV", "FLAC"):
        raise ValueError(f"{path}: audio is written as .wav or .flac")
    if kind != "WAV" and np.abs(samples).max(initial=0) > 1:
        raise ValueError(f"{path}: the audio exceeds full scale, which only .wav can hold")
    write_bytes(path, audio_bytes(samples, sample_rate, kind))


def audio_bytes(samples: np.ndarray, sample_rate: int, kind: str = "WAV") -> bytes:
    buffer, clips = io.BytesIO(), np.abs(samples).max(initial=0) > 1
    soundfile.write(buffer, samples, sample_rate, "FLOAT" if clips else "PCM_16", format=kind)
    return buffer.getvalue()


def audio_files(folder: Path, with_raw: bool = True) -> list[Path]:
    """The audio files under ``folder``, sorted, without hidden ones."""
    suffixes = AUDIO_SUFFIXES | RAW_SUFFIXES if with_raw else AUDIO_SUFFIXES
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in suffixes
        and not path.is_dir()
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    )
