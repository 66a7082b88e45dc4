"""HTK parameter files."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

_HEADER = struct.Struct(">iiHH")
_BASES = "WAVEFORM LPC LPREFC LPCEPSTRA LPDELCEP IREFC MFCC FBANK MELSPEC USER DISCRETE PLP".split()  # noqa: SIM905
_QUALIFIERS = "ENDACZK0VT"  # One bit each, from 0o100 up.
TICKS_PER_SECOND = 10_000_000


class HTKFeatures(NamedTuple):
    features: np.ndarray
    """``(frames, channels)``."""
    hop_duration: float
    kind: str
    """Such as ``MFCC_D_A_0``."""


def htk_bytes(features: np.ndarray, hop_duration: float) -> bytes:
    """``(frames,)`` or ``(frames, channels)`` as a file of kind USER."""
    table = features.reshape(len(features), -1).astype(">f4")
    period = round(hop_duration * TICKS_PER_SECOND)
    return (
        _HEADER.pack(len(table), period, 4 * table.shape[1], _BASES.index("USER")) + table.tobytes()
    )


def read_htk_features(path: str | Path) -> HTKFeatures:
    """Plain or compressed features. A trailing checksum is allowed for, and not verified."""
    content = Path(path).read_bytes()
    if len(content) < _HEADER.size:
        raise ValueError(f"{path}: too short to be an HTK feature file")
    rows, period, width, code = _HEADER.unpack_from(content)
    flags = [flag for bit, flag in enumerate(_QUALIFIERS) if code & (0o100 << bit)]
    base = _BASES[code & 0o77] if code & 0o77 < len(_BASES) else None
    if base in (None, "WAVEFORM", "IREFC", "DISCRETE") or period <= 0:
        raise ValueError(f"{path}: not big-endian HTK features of a floating-point kind")
    size, compressed = rows * width, "C" in flags
    stated = _HEADER.size + size + 2 * ("K" in flags)
    if (
        len(content) != stated
        or not width
        or width % (2 if compressed else 4)
        or rows < 4 * compressed
    ):
        raise ValueError(
            f"{path}: damaged; its header states {stated} bytes, it has {len(content)}"
        )
    body = content[_HEADER.size : _HEADER.size + size]
    with np.errstate(all="ignore"):
        if compressed:
            scale, bias = np.frombuffer(body[: 4 * width], ">f4").reshape(2, -1)
            features = (
                np.frombuffer(body[4 * width :], ">i2").reshape(-1, len(scale)) + bias
            ) / scale
        else:
            features = np.frombuffer(body, ">f4").reshape(rows, width // 4)
        return HTKFeatures(
            features.astype(np.float32), period / TICKS_PER_SECOND, "_".join([str(base), *flags])
        )
