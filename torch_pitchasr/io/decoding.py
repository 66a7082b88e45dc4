"""Recordings that libsndfile cannot read whole, or cannot seek in, decoded once from end to end."""

import io
import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, BinaryIO, NamedTuple

import numpy as np

# No playlists, which would name other files and addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,"
    "ogg,shn,w64,wav,wv"
)
_WITH_TRUE_DURATION = ("mov", "matroska", "asf", "flac")
_MOST_BYTES_IN_MEMORY = 1 << 25
_MAX_SHORTEN_SAMPLES = 1 << 30


class Decoded(NamedTuple):
    samples: np.ndarray
    """``(frames, channels)``. A long recording lies in a temporary file."""
    sample_rate: int
    subtype: str
    """As libsndfile names it, or else FFmpeg's name for the codec."""


def collected(parts: Iterable[np.ndarray]) -> np.ndarray:
    held, size, remaining = [], 0, iter(parts)
    for part in remaining:
        held.append(part)
        if (size := size + part.nbytes) > _MOST_BYTES_IN_MEMORY:
            with tempfile.TemporaryFile() as file:
                file.writelines(np.ascontiguousarray(each).data for each in chain(held, remaining))
                file.flush()
                return np.memmap(file, np.float32, "r").reshape(-1, part.shape[1])
    if not size:
        raise ValueError("the audio is empty")
    return np.concatenate(held)


def through_ffmpeg(file: BinaryIO) -> Decoded:
    """The first audio stream, at the rate and with the channels that it starts with."""
    import av

    try:
        with av.open(
            file, "r", options={"format_whitelist": _CONTAINERS}, metadata_errors="ignore"
        ) as container:
            if not container.streams.audio or container.streams.audio[0].codec_context is None:
                raise ValueError("it has no audio stream that can be decoded")
            frames = _frames(container)
            if (first := next(frames, None)) is None:
                raise ValueError("the audio is empty")
            samples, stream = collected(_as_first(first, frames)), container.streams.audio[0]
            _check_complete(container, len(samples) / first.sample_rate)
            return Decoded(samples, first.sample_rate, _subtype(stream.codec_context))
    except av.FFmpegError as error:
        raise ValueError(f"damaged, or not audio ({error.strerror})") from error


def _frames(container: Any) -> Iterator[Any]:
    import av

    for packet in container.demux(audio=0):
        try:
            yield from packet.decode()
        except av.InvalidDataError:
            # Where two MP3 files were joined, their tags lie between the frames.
            if container.format.name != "mp3" or not re.search(b"ID3|TAG", bytes(packet)):
                raise


def _as_first(first: Any, frames: Iterator[Any]) -> Iterator[np.ndarray]:
    import av

    channels, converter, source = first.layout.nb_channels, None, None
    for frame in chain([first], frames, [None]):
        kind = frame and (frame.sample_rate, frame.layout.name, frame.format.name)
        converted: list[Any] = converter.resample(None) if converter and kind != source else []
        if frame is not None:
            if kind != source:
                converter, source = (
                    av.AudioResampler("flt", first.layout, first.sample_rate, 1 << 15),
                    kind,
                )
            frame.pts = None
            converted += converter.resample(frame)  # type: ignore[union-attr]
        yield from (part.to_ndarray().reshape(-1, channels) for part in converted)


def _check_complete(container: Any, seconds: float) -> None:
    stream, stated = container.streams.audio[0], 0.0
    if container.format.name.startswith(_WITH_TRUE_DURATION):
        if len(container.streams) == 1:
            stated = (container.duration or 0) / 1e6
        elif container.format.name.startswith("mov"):
            stated = float((stream.duration or 0) * stream.time_base)
    if seconds < 0.98 * stated - 0.5:
        raise ValueError(f"damaged: it states {stated:.1f} s, and ends after {seconds:.1f} s")


def _subtype(codec: Any) -> str:
    if codec.name in ("flac", "shorten", "wavpack", "ape") or codec.name.startswith("pcm"):
        return "PCM_16" if codec.format.bits <= 16 else "PCM_24"
    return codec.codec.canonical_name


def unshortened(file: BinaryIO, head: bytes) -> Decoded:
    """A shorten-compressed SPHERE file. FFmpeg knows the linear kind, and desphere µ-law."""
    fields = {name: int(value) for name, value in re.findall(rb"(\w+) -i (\d+)", head)}
    if (stated := fields.get(b"sample_count", 0)) > _MAX_SHORTEN_SAMPLES:
        raise ValueError(f"its header states {stated} samples, too many to decompress")
    try:
        decoded = (
            through_ffmpeg(file) if b"pcm,embedded-shorten" in head else _through_desphere(file)
        )
    except ValueError as error:
        raise ValueError(f"its shorten data cannot be decoded ({error})") from error
    if len(decoded.samples) < stated:
        raise ValueError(f"its shorten data ends after {len(decoded.samples)} of {stated} samples")
    return decoded


def _through_desphere(file: BinaryIO) -> Decoded:
    import soundfile

    try:
        import desphere
    except ModuleNotFoundError:
        raise ValueError(
            "µ-law needs this package's sphere extra, or pip install desphere"
        ) from None
    try:
        wav = io.BytesIO(desphere.transcode_bytes(file.read()))
    except desphere.DesphereError as error:
        raise ValueError(str(error)) from error
    samples, rate = soundfile.read(wav, dtype="float32", always_2d=True)
    return Decoded(samples, rate, "ULAW")
