"""AN4 and FSDD in their upstream layouts, and the split of AN4's speakers."""

from pathlib import Path

import torch_pitchasr as pa

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "oh")


def an4(root: Path, part: str, sample_rate: int = 8000) -> list[pa.Clip]:
    """The ``train``, ``dev`` or ``test`` speakers of AN4, from both of its upstream halves.

    With the speakers sorted and counted from 0, ``i % 3 == 1`` is test and ``i % 6 == 0`` is dev.
    """
    if part not in ("train", "dev", "test"):
        raise ValueError(f"AN4 has the parts train, dev and test, not {part!r}")
    transcripts = {}
    for listing in root.glob("etc/an4_*.transcription"):
        for *words, name in filter(None, map(str.split, listing.read_text().splitlines())):
            transcripts[name.strip("()")] = tuple(w.lower() for w in words if w[0] != "<")
    files = [path for path in sorted(root.glob("wav/*/*/*")) if path.stem in transcripts]
    if not files:
        raise FileNotFoundError(
            f"{root}: no AN4 here (etc/ and wav/); get it from https://github.com/cmusphinx/an4"
        )
    speakers = sorted({path.parent.name for path in files})
    parts = {
        s: "test" if i % 3 == 1 else "train" if i % 6 else "dev" for i, s in enumerate(speakers)
    }
    return [
        pa.Clip(
            path.stem,
            pa.load_audio(path, sample_rate)[0][0],
            transcripts[path.stem],
            path.parent.name,
        )
        for path in files
        if parts[path.parent.name] == part
    ]


def fsdd(root: Path, takes: range = range(50), sample_rate: int = 8000) -> list[pa.Clip]:
    """The Free Spoken Digit Dataset: these ``takes`` of each speaker's digits, tightly trimmed."""
    files = sorted(root.glob("recordings/*_*_*.wav"))
    if not files:
        raise FileNotFoundError(
            f"{root}: no FSDD here (recordings/); get it from "
            "https://github.com/Jakobovski/free-spoken-digit-dataset"
        )
    clips = []
    for path in files:
        digit, speaker, take = path.stem.split("_")
        if int(take) in takes:
            waveform = pa.load_audio(path, sample_rate)[0][0]
            clips.append(pa.Clip(path.stem, waveform, (DIGITS[int(digit)],), speaker))
    return clips


def digit_strings(clips: list[pa.Clip]) -> list[pa.Clip]:
    """The clips that hold only digits."""
    return [clip for clip in clips if clip.words and set(clip.words) <= set(DIGITS)]
