"""The public corpora that the recipes use, in their upstream layouts."""

from collections import Counter
from pathlib import Path

from torch import Tensor

from torch_pitchasr.data.clips import Clip
from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.io.folders import audio_files

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "oh")


def an4(root: Path, part: str, sample_rate: int = 8000) -> list[Clip]:
    """The ``train``, ``dev`` or ``test`` speakers of AN4, from both of its upstream halves.

    With the speakers sorted and counted from 0, ``i % 3 == 1`` is test and ``i % 6 == 0`` is dev.
    """
    if part not in ("train", "dev", "test"):
        raise ValueError(f"AN4 has the parts train, dev and test, not {part!r}")
    transcripts = {}
    for listing in root.glob("etc/an4_*.transcription"):
        for *words, name in filter(None, map(str.split, listing.read_text().splitlines())):
            transcripts[name.strip("()")] = tuple(w.lower() for w in words if w[0] != "<")
    files = [path for path in audio_files(root / "wav") if path.stem in transcripts]
    if not files:
        raise FileNotFoundError(
            f"{root}: no AN4 here (etc/ and wav/); get it from https://github.com/cmusphinx/an4"
        )
    speakers = sorted({path.parent.name for path in files})
    parts = {
        s: "test" if i % 3 == 1 else "train" if i % 6 else "dev" for i, s in enumerate(speakers)
    }
    return [
        Clip(
            path.stem, load_audio(path, sample_rate)[0][0], transcripts[path.stem], path.parent.name
        )
        for path in files
        if parts[path.parent.name] == part
    ]


def fsdd(root: Path, takes: range = range(50), sample_rate: int = 8000) -> list[Clip]:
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
            waveform = load_audio(path, sample_rate)[0][0]
            clips.append(Clip(path.stem, waveform, (DIGITS[int(digit)],), speaker))
    return clips


def digit_strings(clips: list[Clip]) -> list[Clip]:
    """The clips that hold only digits."""
    return [clip for clip in clips if clip.words and set(clip.words) <= set(DIGITS)]


def load_noises(path: Path, sample_rate: int = 8000) -> dict[str, Tensor]:
    """One recording, or each one under a folder, by name."""
    files = audio_files(path) if path.is_dir() else [path]
    if not files:
        raise FileNotFoundError(f"{path}: no audio files here; any recordings of noise will do")
    stems = Counter(file.stem for file in files)
    noises = {}
    for file in files:
        noise = load_audio(file, sample_rate)[0][0]
        if not noise.any():
            raise ValueError(f"{file}: the noise is digital silence")
        noises[file.stem if stems[file.stem] == 1 else str(file.relative_to(path))] = noise
    return noises
