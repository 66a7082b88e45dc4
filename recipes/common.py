"""What the recipes share: where the data is, and a cache."""

import argparse
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TypeVar

from torch_pitchasr import __version__

T = TypeVar("T")

SOURCES = {
    "an4": "AN4, from https://github.com/cmusphinx/an4",
    "fsdd": "FSDD, from https://github.com/Jakobovski/free-spoken-digit-dataset",
    "noise/train": "any recordings of noise, for training and tuning",
    "noise/test": "other recordings of noise, which are only scored",
    "fda": "Bagshaw's FDA database, from https://www.cstr.ed.ac.uk/research/projects/fda/",
}
"""The folders of ``--data``."""
CORPORA = {
    "LibriSpeech": "train-clean-5, dev-clean and test-clean, from https://openslr.org/31 and /12",
    "librispeech_voices": "a file of each reader of train-clean-100, from https://openslr.org/12",
    "speechocean762": "from https://openslr.org/101",
    "speech_commands": "Google's Speech Commands, as train/WORD and dev/WORD",
    "common_voice": "clips/, validated.tsv and invalidated.tsv, from https://commonvoice.mozilla.org",
    "rooms": "train/ and test/ of the Aachen Impulse Response database: see docs/recipes.md",
    "noise": "esc10/, moodist/, household/ and music/: see docs/recipes.md",
    "voicebank": "clean/ and noisy/ of the VoiceBank-DEMAND test set, at 16 kHz",
    "dns": "clean/ and noisy/ of the DNS challenge's synthetic test set without reverberation",
    "coffee": "clean/, label.json and kitchen.wav of Picovoice's speech-to-intent benchmark",
    "timit": "SPEAKER/NAME.wav, .wrd and .phn: the sample of TIMIT that NLTK distributes",
    "wake_words": "a folder for each phrase of Picovoice's wake word benchmark",
    "peers": "gtcrn.onnx, the streaming model of https://github.com/Xiaobin-Rong/gtcrn",
}
"""The folders of ``--corpora``."""


def arguments(description: str | None, out: str, *folders: str) -> argparse.ArgumentParser:
    """A parser with ``--data``, ``--corpora``, ``--out`` and an option for each of ``folders``."""
    parser = argparse.ArgumentParser(description=description)
    for root, known in ("data", SOURCES), ("corpora", CORPORA):
        held = [folder for folder in folders if folder in known]
        parser.add_argument(
            f"--{root}", type=Path, default=Path(root), help=f"holds {', '.join(held) or 'nothing'}"
        )
        for folder in held:
            parser.add_argument(_flag(folder), dest=_name(folder), type=Path, help=known[folder])
    parser.add_argument("--out", type=Path, default=Path("runs") / out, help="results and caches")
    parser.add_argument(
        "--cache", type=Path, default=Path("runs/broad"), help="audio that recipes share"
    )
    return parser


def _name(folder: str) -> str:
    return folder.replace("/", "_")


def _flag(folder: str) -> str:
    return f"--{_name(folder).replace('_', '-').lower()}"


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The arguments, once every data folder is known to exist."""
    options, missing, used = parser.parse_args(), [], {}
    for root, known in (options.data, SOURCES), (options.corpora, CORPORA):
        for folder, source in known.items():
            if (name := _name(folder)) in options:
                setattr(options, name, path := getattr(options, name) or root / folder)
                used[name] = path.resolve()
                if not path.exists():
                    missing.append(f"  {path} ({_flag(folder)}): {source}")
    if missing:
        sys.exit("\n".join(["These folders are missing:", *missing]))
    for name, value in (used | {"release": __version__}).items():
        if cached(options.out / "inputs" / name, partial(str, value)) != str(value):
            sys.exit(f"{options.out} holds a run with another {name}; choose another --out")
    return options


def cached(path: Path, compute: Callable[[], T]) -> T:
    """The result that an earlier run of this recipe left at ``path``, or a new one."""
    if path.exists():
        return pickle.loads(path.read_bytes())
    result = compute()
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{os.getpid()}")
    unfinished.write_bytes(pickle.dumps(result))
    unfinished.replace(path)
    return result


@contextmanager
def stage(name: str) -> Iterator[None]:
    start = perf_counter()
    yield
    print(f"{name}: {perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
