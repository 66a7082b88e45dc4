"""How an utterance's arrays become files."""

import hashlib
import io
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from torch_pitchasr.data.shards import rank
from torch_pitchasr.io.audio import audio_bytes
from torch_pitchasr.io.htk_features import htk_bytes
from torch_pitchasr.io.kaldi import archive
from torch_pitchasr.io.utterances import escape

FORMAT_VERSION = 1
_MAX_NAME_BYTES = 180

Arrays = dict[str, np.ndarray]


class Encoded(NamedTuple):
    files: dict[str, bytes]
    """By path inside the output folder."""
    locations: dict[str, dict[str, tuple[str, int]]]
    """For each utterance and array, its file and the offset in it."""


def file_stems(ids: Iterable[str]) -> dict[str, str]:
    """A file name for each id that stays in its folder, and is its own even if case is ignored."""
    stems, taken = {}, set()
    for name in ids:
        stem = escape(name, r'^\.|[%/\\:*?"<>|\x00-\x1f]')
        if stem.casefold() in taken or len(stem.encode()) > _MAX_NAME_BYTES:
            digest = hashlib.sha256(name.encode()).hexdigest()[:16]
            stem = f"{stem.encode()[:100].decode(errors='ignore')}%-{digest}"
        taken.add(stem.casefold())
        stems[name] = stem
    return stems


def _npz(stem: str, arrays: Arrays, hop_duration: float) -> dict[str, tuple[str, bytes]]:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays, format_version=FORMAT_VERSION)
    return dict.fromkeys(arrays, (f"{stem}.npz", buffer.getvalue()))


def _htk(stem: str, arrays: Arrays, hop_duration: float) -> dict[str, tuple[str, bytes]]:
    """The first array lies in the folder itself, and each other in a folder of its name."""
    return {
        name: (f"{name}/{stem}.htk" if index else f"{stem}.htk", htk_bytes(array, hop_duration))
        for index, (name, array) in enumerate(arrays.items())
    }


def _wav(stem: str, arrays: Arrays, hop_duration: float) -> dict[str, tuple[str, bytes]]:
    return {"audio": (f"{stem}.wav", audio_bytes(arrays["audio"], int(arrays["sample_rate"])))}


_PER_UTTERANCE: dict[str, Callable[[str, Arrays, float], dict[str, tuple[str, bytes]]]] = {
    "npz": _npz,
    "htk": _htk,
    "wav": _wav,
}


def encode(
    format: str, group: dict[str, Arrays], stems: dict[str, str], hop_duration: float
) -> Encoded:
    """The files for a group of utterances. Kaldi's format has one archive for each array."""
    encoded = Encoded({}, {name: {} for name in group})
    if format == "kaldi":
        tag = f"{time.time_ns():x}-{rank()}"
        for kind in next(iter(group.values())):
            path = f"{kaldi_table(kind)}.{tag}.ark"
            encoded.files[path], offsets = archive(
                {name: arrays[kind] for name, arrays in group.items()}
            )
            for name, offset in offsets.items():
                encoded.locations[name][kind] = path, offset
        return encoded
    for name, arrays in group.items():
        for kind, (path, content) in _PER_UTTERANCE[format](
            stems[name], arrays, hop_duration
        ).items():
            encoded.files[path] = content
            encoded.locations[name][kind] = path, 0
    return encoded


def kaldi_table(array: str) -> str:
    return "feats" if array == "features" else array
