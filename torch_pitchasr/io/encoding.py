"""Writing audio files."""

import functools
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
from torch import Tensor

from torch_pitchasr.io.atomic import STANDARD_STREAM, write_bytes

_LIBSNDFILE = {
    **{
        ".wav": "WAV",
        ".wave": "WAV",
        ".flac": "FLAC",
        ".aif": "AIFF",
        ".aiff": "AIFF",
        ".au": "AU",
    },
    **{".caf": "CAF", ".w64": "W64", ".rf64": "RF64", ".sph": "NIST", ".ogg": "OGG", ".oga": "OGG"},
}
_FFMPEG = {
    **dict.fromkeys((".m4a", ".m4b", ".mp4", ".3gp"), ("mp4", "aac")),
    **{".mov": ("mov", "aac"), ".aac": ("adts", "aac"), ".mp3": ("mp3", "libmp3lame")},
    **{".webm": ("webm", "libopus"), ".opus": ("ogg", "libopus"), ".wma": ("asf", "wmav2")},
    **dict.fromkeys((".mka", ".mkv"), ("matroska", "flac")),
}
WRITTEN_SUFFIXES = (*_LIBSNDFILE, *_FFMPEG)
_DEEPER_THAN_16_BITS = ("PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_BLOCK = 1 << 15
_subtypes = functools.cache(soundfile.available_subtypes)


class Audio(NamedTuple):
    """As :func:`audio_bytes` takes it."""

    samples: np.ndarray
    sample_rate: int
    suffix: str
    subtype: str | None


def container_suffix(container: str | None) -> str | None:
    """``.wav`` for ``wav`` or ``.WAV``. One that cannot be written is refused."""
    suffix = container and f".{container.lstrip('.').lower()}"
    if suffix not in (None, *WRITTEN_SUFFIXES):
        raise ValueError(f"audio is written as {', '.join(WRITTEN_SUFFIXES)}, not {container}")
    return suffix


def audio_bytes(
    samples: np.ndarray, sample_rate: int, suffix: str = ".wav", subtype: str | None = None
) -> bytes:
    """``(samples,)`` or ``(channels, samples)`` as a file, with ``subtype`` if it can hold that.

    Without one it has 16 bits, or floats if it is a WAV that 16 bits would clip.
    """
    frames, suffix = np.atleast_2d(samples).T, suffix.lower()
    if subtype is None and suffix == ".wav" and np.abs(samples).max(initial=0) > 1:
        subtype = "FLOAT"
    if suffix in _FFMPEG:
        container, codec = _FFMPEG[suffix]
        lossless = subtype == "alac" and container == "mp4"
        _encode(
            buffer := io.BytesIO(), frames, sample_rate, container, "alac" if lossless else codec
        )
        return buffer.getvalue()
    kind, nearest = _LIBSNDFILE[suffix], "PCM_24" if subtype in _DEEPER_THAN_16_BITS else "PCM_16"
    held = _subtypes(kind)
    subtype = next(
        (s for s in (subtype, nearest) if s and s in held and not s.startswith("MPEG")), None
    )
    frames = frames if subtype in ("FLOAT", "DOUBLE") else frames.clip(-1, 1)
    try:
        return _through_libsndfile(frames, sample_rate, kind, subtype)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{suffix} cannot hold this audio ({error.error_string})") from error


def _through_libsndfile(frames: np.ndarray, rate: int, kind: str, subtype: str | None) -> bytes:
    """Given a descriptor, it needs no calls into Python, which would hold up other threads."""
    has_descriptor = hasattr(os, "memfd_create")
    step = _BLOCK if kind == "OGG" else len(frames) + 1  # Vorbis overruns its stack on long writes.
    with io.FileIO(os.memfd_create("audio"), "w+") if has_descriptor else io.BytesIO() as memory:
        target, layout = memory.fileno() if has_descriptor else memory, (rate, frames.shape[1])
        with soundfile.SoundFile(target, "w", *layout, subtype, format=kind, closefd=False) as file:
            for start in range(0, len(frames), step):
                file.write(frames[start : start + step])
        memory.seek(0)
        return memory.read()


def _encode(
    buffer: io.BytesIO, frames: np.ndarray, sample_rate: int, container: str, codec: str
) -> None:
    import av

    rates = sorted(
        av.Codec(codec, "w").audio_rates
        or [min(sample_rate, 48000 if codec == "wmav2" else sample_rate)]
    )
    rate, layout = next((r for r in rates if r >= sample_rate), rates[-1]), f"{frames.shape[1]}c"
    try:
        with av.open(buffer, "w", container) as file:
            stream: Any = file.add_stream(codec, rate, layout=layout)
            stream.codec_context.bit_rate = frames.shape[1] * min(96_000, 4 * rate)
            packets = _packets(stream, frames, sample_rate, layout)
            if container == "adts":  # It cannot say that the encoder's first frame is only delay.
                next(packets, None)
            elif container == "mp3" and (first := next(packets, None)) is not None:
                file.mux(_with_whole_delay(first))
            for packet in packets:
                file.mux(packet)
    except av.FFmpegError as error:
        raise ValueError(f"{codec} cannot hold this audio ({error.strerror})") from error


def _packets(stream: Any, frames: np.ndarray, sample_rate: int, layout: str) -> Iterator[Any]:
    import av

    if stream.codec_context.name == "wmav2":  # Its decoder drops the first frame.
        stream.codec_context.open()
        dropped = round(stream.codec_context.frame_size * sample_rate / stream.codec_context.rate)
        frames = np.pad(frames, ((dropped, 0), (0, 0)))
    for start in range(0, len(frames), _BLOCK):
        block = np.float32(frames[start : start + _BLOCK].clip(-1, 1)).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(block, "flt", layout)
        frame.sample_rate, frame.pts = sample_rate, start
        yield from stream.encode(frame)
    yield from stream.encode(None)


def _with_whole_delay(first: Any) -> Any:
    """The header states what the first packet skips, which PyAV 19 cuts to that packet's length."""
    skip = first.get_sidedata("skip_samples") if hasattr(first, "get_sidedata") else None
    if skip is not None and hasattr(skip, "update"):
        skip.update((-first.pts).to_bytes(4, "little") + bytes(skip)[4:])
        first.set_sidedata(skip)
    return first


def save_audio(path: str | Path, waveform: Tensor, sample_rate: int) -> None:
    """Write one channel as 16-bit audio, or as float WAV if 16 bits would clip it."""
    samples, suffix = waveform.detach().flatten().float().cpu().numpy(), Path(path).suffix.lower()
    suffix = ".wav" if Path(path) == STANDARD_STREAM else suffix
    if suffix not in WRITTEN_SUFFIXES:
        raise ValueError(f"{path}: audio is written as {', '.join(WRITTEN_SUFFIXES)}")
    if suffix != ".wav" and np.abs(samples).max(initial=0) > 1:
        raise ValueError(f"{path}: the audio exceeds full scale, which only .wav can hold")
    write_bytes(path, audio_bytes(samples, sample_rate, suffix))
