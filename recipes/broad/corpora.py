"""Which speakers and noises are trained on, and which are set aside as dev.

Nothing here reads what is kept for evaluation, nor the clips of five commands that serve as dev.
"""

import argparse
import random
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import torch

import torch_pitchasr as pa
from recipes.broad.pool import RATE, Pool, Recording
from recipes.digits import an4, fsdd
from torch_pitchasr.data import babble, change_speed, reverberate

FOLDERS = (
    *("an4", "fsdd", "noise/train", "LibriSpeech", "librispeech_voices"),
    *("speechocean762", "speech_commands", "noise"),
)
UNSEEN_COMMANDS = ("up", "down", "left", "right", "go")
_DEV_FSDD_SPEAKER = "nicolas"
_NOISE_KINDS = ("esc10", "moodist", "household", "music")
_LONGEST_NOISE = 120 * RATE

Named = Iterator[tuple[str, pa.Clip]]


def speech(options: argparse.Namespace, part: str) -> Pool:
    """The ``train`` or ``dev`` speakers of every corpus."""
    return Pool(options.cache / f"speech-{part}", lambda: _speech(options, part))


def noises(options: argparse.Namespace, part: str) -> Pool:
    """The ``train`` or ``dev`` noises, with babble of that part's speakers."""
    return Pool(options.cache / f"noise-{part}", lambda: _noises(options, part))


class Voices:
    """Draws the recordings that are ``least_clarity`` above their own noise, by corpus."""

    def __init__(self, pool: Pool, shares: Mapping[str, float], least_clarity: float = 0) -> None:
        self.by_corpus: dict[str, list[Recording]] = {}
        for recording in pool.recordings:
            # FSDD is trimmed to its words, so it has no quiet tenth.
            clear = recording.clarity > least_clarity or recording.corpus == "fsdd"
            if clear and recording.corpus in shares:
                self.by_corpus.setdefault(recording.corpus, []).append(recording)
        self.weights = [shares[corpus] for corpus in self.by_corpus]

    def draw(self, draw: random.Random) -> Recording:
        return draw.choice(draw.choices(list(self.by_corpus.values()), self.weights)[0])


def _load(path: Path) -> torch.Tensor:
    return pa.load_audio(path, RATE)[0][0]


def librispeech(folder: Path) -> Iterator[tuple[Path, tuple[str, ...], str]]:
    """Each file of one subset, with its words and speaker."""
    for listing in sorted(folder.glob("*/*/*.trans.txt")):
        for name, *words in map(str.split, listing.read_text().lower().splitlines()):
            if (path := listing.with_name(f"{name}.flac")).exists():
                yield path, tuple(words), name.split("-")[0]


def _speech(options: argparse.Namespace, part: str) -> Named:
    def wanted(held_out: bool) -> bool:
        return held_out == (part == "dev")

    readers = sorted(path.name for path in (options.LibriSpeech / "dev-clean").glob("[0-9]*"))
    for subset in "train-clean-5", "dev-clean":
        for path, words, speaker in librispeech(options.LibriSpeech / subset):
            if wanted(speaker in readers[::5]):
                yield "librispeech", pa.Clip(path.stem, _load(path), words, speaker)
    for path in sorted(options.librispeech_voices.glob("*.flac")) if part == "train" else ():
        yield "voices", pa.Clip(f"voice-{path.stem}", _load(path), (), path.stem.split("-")[0])
    learners = pa.load_clips(options.speechocean762 / "train", RATE)
    held = sorted({clip.speaker for clip in learners})[3::8]
    yield from (("speechocean", clip) for clip in learners if wanted(clip.speaker in held))
    del learners
    # The corpus's own dev part scores rejection, so our dev speakers come from its train part.
    for path in sorted((options.speech_commands / "train").glob("*/*.wav")):
        word, speaker = path.parent.name, path.stem.split("_")[0]
        if word not in UNSEEN_COMMANDS and wanted(_one_in(12, speaker)):
            yield "commands", pa.Clip(f"{word}-{path.stem}", _load(path), (word,), speaker)
    yield from (("an4", clip) for clip in an4(options.an4, part, RATE))
    for clip in fsdd(options.fsdd, range(25), RATE):
        if wanted(clip.speaker == _DEV_FSDD_SPEAKER):
            yield "fsdd", clip


def _one_in(count: int, name: str) -> bool:
    return zlib.crc32(name.encode()) % count == 0


def _non_commercial(path: Path) -> bool:
    """By the terms beside it. Anyone may use the packaged models, for any purpose."""
    terms = path.with_name(f"{path.name.partition('.')[0]}.txt")
    return terms.exists() and "licenses/by-nc" in terms.read_text()


def _noises(options: argparse.Namespace, part: str) -> Named:
    files = {path.name: ("moodist", path) for path in sorted(options.noise_train.iterdir())}
    for kind in _NOISE_KINDS:
        found = sorted(p for p in (options.noise / kind).rglob("*.*") if p.suffix != ".txt")
        files |= {path.name: (kind, path) for path in found if not _non_commercial(path)}
    for name, (kind, path) in files.items():
        # ESC-10's folds keep the clips of one source together.
        held_out = name.startswith("5-") if kind == "esc10" else _one_in(6, name)
        if held_out == (part == "dev"):
            yield kind, pa.Clip(path.stem, _load(path)[:_LONGEST_NOISE])
    pool, draw = speech(options, part), random.Random(0)
    sentences = [r for r in pool.recordings if r.corpus in ("librispeech", "voices", "speechocean")]
    for seed in range(90 if part == "train" else 12):
        clips = [pool.clip(recording) for recording in draw.sample(sentences, 120)]
        talkers = [change_speed(c, draw.choice((0.9, 1, 1, 1.1))).waveform for c in clips]
        crowd = babble(talkers, draw.choice((4, 5, 6, 8, 10, 16, 24, 40)), 30 * RATE, seed)
        room = draw.uniform(0.3, 1.2), draw.choice((-10, -3, 3, 30)), seed
        yield "babble", pa.Clip(f"babble-{seed}", reverberate(crowd, RATE, *room))
