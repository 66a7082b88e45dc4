"""Audio files that libsndfile would misread or refuse, made readable for it."""

import io
import re
import shutil
import struct
import subprocess
from pathlib import Path
from typing import Any, BinaryIO

import desphere

_MAX_CHUNKS = 1000
_MAX_SHORTEN_BYTES = 1 << 31


def readable(path: Path) -> Path | BinaryIO:
    """``path`` itself, or a stream that holds the same audio in a sound container."""
    with path.open("rb") as file:
        head = file.read(1024)
        if not head:
            raise ValueError("the file is empty")
        if head.startswith(b"NIST_1A") and b"embedded-shorten" in head:
            return io.BytesIO(_unshorten(path, head))
        if head[:4] == b"RIFF" and head[8:12] == b"WAVE":
            size = file.seek(0, io.SEEK_END)
            if (field := _understated_length(file, size)) is not None:
                patches = {4: size - 8, field: size - field - 4}
                return io.BufferedReader(_PatchedFile(path, patches))
    return path


def _understated_length(file: BinaryIO, size: int) -> int | None:
    """Where the data's length field is, if samples go on past the end that it states.

    Recorders that are stopped early, and programs that write to a pipe, leave such headers.
    """
    position = 12
    for _ in range(_MAX_CHUNKS):
        name, length = _chunk(file, position)
        if name is None:
            return None
        end = position + 8 + length + length % 2
        if name == b"data":
            if size - end < 8:
                return None
            # Some writers leave out the padding byte, so the next chunk may start one earlier.
            for start in (end, end - length % 2):
                following, its_length = _chunk(file, start)
                if following and (following[:3] in (b"ID3", b"TAG") or start + its_length <= size):
                    return None
            return position + 4
        position = end
    return None


def _chunk(file: BinaryIO, position: int) -> tuple[bytes | None, int]:
    file.seek(position)
    header = file.read(8)
    if len(header) < 8 or not re.match(rb"[\w ]{4}|ID3|TAG", header):
        return None, 0
    return header[:4], struct.unpack("<I", header[4:])[0]


class _PatchedFile(io.FileIO):
    """A file that reads as if some 32-bit fields held other values."""

    def __init__(self, path: Path, fields: dict[int, int]) -> None:
        super().__init__(path)
        self.patches = {
            offset + i: byte
            for offset, value in fields.items()
            for i, byte in enumerate(struct.pack("<I", min(value, 0xFFFFFFFF)))
        }

    def readinto(self, buffer: Any) -> int:
        start = self.tell()
        count = super().readinto(buffer) or 0
        for offset, byte in self.patches.items():
            if start <= offset < start + count:
                memoryview(buffer).cast("B")[offset - start] = byte
        return count


def _unshorten(path: Path, head: bytes) -> bytes:
    """A shorten-compressed SPHERE file as WAV. ffmpeg is faster, but knows only linear PCM."""
    fields = {name: int(value) for name, value in re.findall(rb"(\w+) -i (\d+)", head)}
    channels, rate = fields.get(b"channel_count", 1), fields.get(b"sample_rate", 0)
    stated = 2 * channels * fields.get(b"sample_count", 0)
    if stated > _MAX_SHORTEN_BYTES:
        raise ValueError(f"its header states {stated // 2} samples, too many to decompress")
    if (ffmpeg := shutil.which("ffmpeg")) and b"pcm,embedded-shorten" in head:
        command = [ffmpeg, "-v", "error", "-f", "nistsphere", "-i", "pipe:", "-f", "s16le", "pipe:"]
        with path.open("rb") as file:
            done = subprocess.run(command, stdin=file, capture_output=True, check=False)
        # ffmpeg passes over damage in silence, so anything unexpected is left to desphere.
        if done.returncode == 0 and 0 < len(done.stdout) == stated:
            wav = io.BytesIO()
            desphere.write_wav(
                wav, channels=channels, sample_rate=rate, bits_per_sample=16, data=done.stdout
            )
            return wav.getvalue()
    try:
        return desphere.transcode_bytes(path.read_bytes())
    except desphere.DesphereError as error:
        raise ValueError(f"its shorten data cannot be decoded ({error})") from error
