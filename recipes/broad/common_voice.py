"""Mozilla's Common Voice: many accents, on people's own microphones."""

import argparse
import csv
import zlib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import torch_pitchasr as pa
from recipes.broad.pool import RATE, Pool
from recipes.broad.teachers import plain_words

_MOST_CLIPS_OF_A_DEV_SPEAKER = 25
"""Untranscribed clips name no speaker, so a prolific one is sure to be among them."""


def common_voice(options: argparse.Namespace, part: str) -> Pool:
    """The ``train`` or ``dev`` clips. Those that nobody validated have no words."""
    return Pool(options.cache / f"common-voice-{part}", lambda: _clips(options.common_voice, part))


def _rows(path: Path) -> dict[str, dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return {r["path"]: r for r in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)}


def _clips(folder: Path, part: str) -> Iterator[tuple[str, pa.Clip]]:
    validated, invalidated = _rows(folder / "validated.tsv"), _rows(folder / "invalidated.tsv")
    counts = Counter(row["client_id"] for row in validated.values())
    dev_speakers = {
        speaker
        for speaker, count in counts.items()
        if count <= _MOST_CLIPS_OF_A_DEV_SPEAKER and zlib.crc32(speaker.encode()) % 2 == 0
    }
    for path in sorted((folder / "clips").glob("*.mp3")):
        row = validated.get(path.name, {"client_id": "", "sentence": ""})
        if path.name in invalidated or (row["client_id"] in dev_speakers) != (part == "dev"):
            continue
        words, speaker = tuple(plain_words(row["sentence"])), row["client_id"][:16]
        yield "common voice", pa.Clip(path.stem, pa.load_audio(path, RATE)[0][0], words, speaker)
