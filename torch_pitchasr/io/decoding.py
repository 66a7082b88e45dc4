"""Recordings that libsndfile cannot read whole, or cannot seek in, decoded once from end to end."""

import io
import re
import tempfile
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from torch_pitchasr.io.timeline import with_gaps

# No playlists, which would name other files and addresses.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,flv,matroska,mov,mp3,mpeg,mpegts,nistsphere,"
    "ogg,shn,w64,wav,wv"
)
_WITH_TRUE_DURATION = ("mov", "matroska", "asf", "flac")
_MOST_BYTES_IN_MEMORY = 1 << 25
_MAX_SHORTEN_SAMPLES = 1 << 30
_VIDEO_SUFFIXES = (".mp4", ".mov", ".3gp", ".webm", ".mkv", ".avi", ".flv", ".ts", ".mpg", ".wmv")
_FRAMES_THAT_ARE_NO_ACCIDENT = 8
"""Other bytes now and then look like a frame of MP3, but never like so many in a row."""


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


class _BytesAfterLastFrame(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


def _opened(file: BinaryIO) -> Any:
    import av

    # Before version 19, which has no such argument, a tag that is not UTF-8 would be an error.
    tags: Any = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
    return av.open(file, "r", options={"format_whitelist": _CONTAINERS}, **tags)


def through_ffmpeg(file: BinaryIO) -> Decoded:
    """The first audio stream, at the rate and with the channels that it starts with."""
    import av

    try:
        try:
            return _first_stream(file)
        except _BytesAfterLastFrame as trailing:
            # Only without them does FFmpeg trust the header, and take off the encoder's padding.
            file.seek(0)
            frames = file.read(trailing.position)
            has_length = re.search(b"Xing|Info|VBRI", frames[: 1 << 20]) is not None
            return _first_stream(io.BytesIO(frames), has_length)
    except _BytesAfterLastFrame:
        raise ValueError("damaged, or not audio") from None
    except av.FFmpegError as error:
        raise ValueError(f"damaged, or not audio ({error.strerror})") from error


def _first_stream(file: BinaryIO, has_length: bool = False) -> Decoded:
    with _opened(file) as container:
        if not container.streams.audio or container.streams.audio[0].codec_context is None:
            raise ValueError("it has no audio stream that can be decoded")
        frames = _frames(container)
        if (first := next(frames, None)) is None:
            raise ValueError("the audio is empty")
        samples = collected(_as_first(first, with_gaps(container, chain([first], frames))))
        if has_length or container.format.name.startswith(_WITH_TRUE_DURATION):
            _check_complete(container, len(samples) / first.sample_rate)
        codec = container.streams.audio[0].codec_context
        return Decoded(samples, first.sample_rate, _subtype(codec))


def has_video(path: Path) -> bool:
    """Whether a file that has been read also holds moving pictures. A cover does not count."""
    if path.suffix.lower() not in _VIDEO_SUFFIXES or not path.is_file():
        return False
    import av

    with path.open("rb") as file, _opened(file) as container:
        cover = av.stream.Disposition.attached_pic
        return any(not stream.disposition & cover for stream in container.streams.video)


def _frames(container: Any) -> Iterator[Any]:
    import av

    first_invalid, valid_since = None, 0
    for packet in container.demux(audio=0):
        try:
            frames = packet.decode()
        except av.InvalidDataError:
            if container.format.name != "mp3":
                raise
            # Where two MP3 files were joined, their tags lie between the frames.
            if first_invalid is None and not re.search(b"ID3|TAG", bytes(packet)):
                first_invalid = packet.pos or 0
            valid_since = 0
            continue
        if first_invalid is None:
            yield from frames
        elif (valid_since := valid_since + len(frames)) >= _FRAMES_THAT_ARE_NO_ACCIDENT:
            raise ValueError(f"damaged at byte {first_invalid}")
    if first_invalid is not None:
        raise _BytesAfterLastFrame(first_invalid)


def _as_first(first: Any, frames: Iterator[tuple[float, Any]]) -> Iterator[np.ndarray]:
    import av

    rate, channels = first.sample_rate, first.layout.nb_channels
    converter, source = None, None

    def converted(frame: Any) -> Iterator[np.ndarray]:
        """None gives what the converter still holds."""
        parts: list[Any] = converter.resample(frame) if converter else []
        for part in parts:
            yield part.to_ndarray().reshape(-1, channels)

    for gap, frame in frames:
        if (kind := (frame.sample_rate, frame.layout.name, frame.format.name)) != source or gap:
            yield from converted(None)
            converter, source = av.AudioResampler("flt", first.layout, rate, 1 << 15), kind
        for left in range(round(gap * rate), 0, -rate):
            yield np.zeros((min(left, rate), channels), np.float32)
        frame.pts = None
        yield from converted(frame)
    yield from converted(None)


def _check_complete(container: Any, seconds: float) -> None:
    stream, stated = container.streams.audio[0], 0.0
    if len(container.streams) == 1 and (container.start_time or 0) / 1e6 < seconds:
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
