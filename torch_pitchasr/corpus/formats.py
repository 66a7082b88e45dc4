"""How an utterance's arrays become files."""

import hashlib
import io
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from torch_pitchasr.data.shards import rank
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.alignments import Rendered
from torch_pitchasr.io.encoding import audio_bytes
from torch_pitchasr.io.htk_features import htk_bytes
from torch_pitchasr.io.kaldi import archive
from torch_pitchasr.io.praat import pitch_tier
from torch_pitchasr.io.scratch import Names
from torch_pitchasr.io.segmentations import Segmented
from torch_pitchasr.io.utterances import escape

FORMAT_VERSION = 1
KALDI_FILES = (
    "feats.scp",
    "mask.scp",
    "f0.scp",
    "voicing.scp",
    "vad.scp",
    "noise.scp",
    "frame_shift",
    "utt2snr",
)
_LABEL_SUFFIXES = {"textgrid": ".TextGrid"} | {
    format: f".{format}" for format in ("ctm", "json", "jsonl", "rttm", "srt", "vtt")
}
_MAX_NAME_BYTES = 180

Arrays = dict[str, np.ndarray]


class Encoded(NamedTuple):
    files: dict[str, bytes | memoryview]
    """By path inside the output folder."""
    locations: dict[str, dict[str, tuple[str, int]]]
    """For each utterance and array, its file and the offset in it."""
    failures: dict[str, str]
    """Why the format cannot hold an utterance."""


def file_stem(name: str, taken: Names) -> str:
    """A file name for an id that stays in its folder, and is its own even if case is ignored."""
    stem = escape(name, r'^\.|[%/\\:*?"<>|\x00-\x1f]')
    if len(stem.encode()) <= _MAX_NAME_BYTES and taken.claim(stem.casefold(), name):
        return stem
    digest = hashlib.sha256(name.encode()).hexdigest()[:16]
    return f"{stem.encode()[:100].decode(errors='ignore')}%-{digest}"


Files = dict[str, tuple[str, bytes]]
"""For each thing that an utterance has, the name of its file and what that holds."""


def framed(arrays: Arrays) -> Arrays:
    """Without single numbers, which some formats leave to the index."""
    return {name: array for name, array in arrays.items() if array.ndim}


def _npz(stem: str, arrays: Arrays, framing: Framing) -> Files:
    buffer = io.BytesIO()
    if "f0" in arrays:
        arrays = arrays | {"times": framing.times(len(arrays["f0"])).numpy()}
    np.savez(buffer, allow_pickle=False, **arrays, format_version=FORMAT_VERSION)
    return dict.fromkeys(arrays, (f"{stem}.npz", buffer.getvalue()))


def _htk(stem: str, arrays: Arrays, framing: Framing) -> Files:
    """The first array lies in the folder itself, and each other in a folder of its name."""
    return {
        name: (
            f"{name}/{stem}.htk" if index else f"{stem}.htk",
            htk_bytes(array, framing.true.hop_duration),
        )
        for index, (name, array) in enumerate(framed(arrays).items())
    }


def _audio(stem: str, audio: Any, _framing: None) -> Files:
    return {"audio": (stem + audio.suffix, audio_bytes(*audio))}


def _pitch_tier(stem: str, arrays: Arrays, framing: Framing) -> Files:
    frames = len(arrays["f0"])
    times = (np.arange(frames) * framing.hop_length + framing.first_centre) / framing.sample_rate
    duration = times[-1] + framing.first_centre / framing.sample_rate
    return {"f0": (f"{stem}.PitchTier", pitch_tier(times, arrays["f0"], duration))}


def _labelled(format: str, stem: str, labelled: Rendered | Segmented, _framing: None) -> Files:
    name = stem + _LABEL_SUFFIXES[format]
    if isinstance(labelled, Segmented):
        return {"words": (name, labelled.encoded(format))}
    phones = {} if labelled.phones is None else {"phones": (f"phones/{name}", labelled.phones)}
    return {"words": (name, labelled.words)} | phones


_PER_UTTERANCE: dict[str, Callable[[str, Any, Any], Files]] = {
    **{"npz": _npz, "htk": _htk, "wav": _audio, "pitchtier": _pitch_tier},
    **{format: partial(_labelled, format) for format in _LABEL_SUFFIXES},
}


def encode(
    format: str, group: dict[str, Any], stems: dict[str, str], framing: Framing | None
) -> Encoded:
    """The files for a group of utterances."""
    if format == "kaldi":
        return _archives(group)
    encoded = Encoded({}, {}, {})
    for name, output in group.items():
        try:
            files = _PER_UTTERANCE[format](stems[name], output, framing)
        except ValueError as error:
            encoded.failures[name] = str(error)
            continue
        encoded.files.update(files.values())
        encoded.locations[name] = {kind: (path, 0) for kind, (path, _) in files.items()}
    return encoded


def _archives(group: dict[str, Arrays]) -> Encoded:
    """One for each array."""
    encoded, tag = Encoded({}, {}, {}), f"{time.time_ns():x}-{rank()}"
    for kind in framed(next(iter(group.values()), {})):
        path = f"{kaldi_table(kind)}.{tag}.ark"
        encoded.files[path], offsets = archive({name: own[kind] for name, own in group.items()})
        for name, offset in offsets.items():
            encoded.locations.setdefault(name, {})[kind] = path, offset
    return encoded


def kaldi_table(array: str) -> str:
    return "feats" if array == "features" else array
