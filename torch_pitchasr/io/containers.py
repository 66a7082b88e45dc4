"""What must be known of a container before libsndfile can be trusted with it."""

import io
import re
import struct
from pathlib import Path
from typing import Any, BinaryIO

_MAX_CHUNKS = 1000
_OGG_STREAM_START = b"OggS\x00\x02"


def needs_ffmpeg(file: BinaryIO, head: bytes) -> bool:
    """libsndfile guesses an MP3's length, stops after the first of joined Ogg files, and more."""
    if head.startswith(_OGG_STREAM_START):
        file.seek(1)
        tail = b""
        while part := file.read(1 << 20):
            if _OGG_STREAM_START in tail + part:
                return True
            tail = part[-5:]
        return False
    is_mp3 = head.startswith(b"ID3") or (head[0] == 0xFF and head[1:2] >= b"\xe0")
    return is_mp3 or (head.startswith(b"NIST_1A") and b"embedded-shorten" in head)


def with_true_length(file: BinaryIO) -> BinaryIO | None:
    """A WAV whose header states too little, as it should have been. None for any other file."""
    file.seek(0)
    head, size = file.read(12), file.seek(0, io.SEEK_END)
    if head[:4] == b"RIFF" and head[8:] == b"WAVE" and (field := _understated_length(file, size)):
        file.seek(0)
        return io.BufferedReader(_PatchedFile(file, {4: size - 8, field: size - field - 4}))
    return None


def archived(path: Path, offset: int) -> bytes:
    """The recording at this place of a Kaldi archive: a WAV, or any file that kaldiio wrapped."""
    with path.open("rb") as file:
        left = file.seek(0, io.SEEK_END) - file.seek(min(offset, 1 << 62))
        head = file.read(14)
        if head.startswith(b"RIFF"):
            skipped, size = 0, 8 + int.from_bytes(head[4:8], "little")
        elif head.startswith(b"AUDIO") and len(head) == 14:
            skipped, size = 6 + head[5], int.from_bytes(head[6 : 6 + head[5]], "little")
        else:
            raise ValueError(f"no recording starts at byte {offset}")
        if skipped + size > left:
            raise ValueError(f"the archive ends inside the recording at byte {offset}")
        file.seek(offset + skipped)
        return file.read(size)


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


class _PatchedFile(io.RawIOBase):
    """A file that reads as if some 32-bit fields held other values."""

    def __init__(self, file: Any, fields: dict[int, int]) -> None:
        self.file = file
        self.patches = {
            offset + i: byte
            for offset, value in fields.items()
            for i, byte in enumerate(struct.pack("<I", min(value, 0xFFFFFFFF)))
        }

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        start = self.file.tell()
        count = self.file.readinto(buffer) or 0
        for offset, byte in self.patches.items():
            if start <= offset < start + count:
                memoryview(buffer).cast("B")[offset - start] = byte
        return count
