"""What the recipes share: where the data is, a cache, and the noise that training may hear."""

import argparse
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TypeVar

from safetensors.torch import save
from torch import Tensor, nn

from torch_pitchasr import __version__
from torch_pitchasr.data.augment import change_speed, reverberate
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.corpora import load_noises
from torch_pitchasr.data.mixing import babble
from torch_pitchasr.io.atomic import write_bytes

T = TypeVar("T")

SOURCES = {
    "an4": "AN4, from https://github.com/cmusphinx/an4",
    "fsdd": "FSDD, from https://github.com/Jakobovski/free-spoken-digit-dataset",
    "noise/train": "any recordings of noise, for training and tuning",
    "noise/test": "other recordings of noise, which are only scored",
    "fda": "Bagshaw's FDA database, from https://www.cstr.ed.ac.uk/research/projects/fda/",
}
_OPTIONS = [folder.replace("/", "_") for folder in SOURCES]


def arguments(description: str | None, out: str, *folders: str) -> argparse.ArgumentParser:
    """A parser with ``--data``, ``--out``, and an option for each of the data ``folders``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--data", type=Path, default=Path("data"), help=f"holds {', '.join(folders)}"
    )
    parser.add_argument("--out", type=Path, default=Path("runs") / out, help="results and caches")
    for folder in folders:
        parser.add_argument(f"--{folder.replace('/', '-')}", type=Path, help=SOURCES[folder])
    return parser


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The arguments, once every data folder is known to exist."""
    options, missing = parser.parse_args(), []
    for folder, source in SOURCES.items():
        name = folder.replace("/", "_")
        if name in options:
            setattr(options, name, path := getattr(options, name) or options.data / folder)
            if not path.exists():
                missing.append(f"  {path} (--{folder.replace('/', '-')}): {source}")
    if missing:
        sys.exit("\n".join(["These folders are missing:", *missing]))
    used = {name: path.resolve() for name, path in vars(options).items() if name in _OPTIONS}
    for name, value in (used | {"release": __version__}).items():
        if cached(options.out / "inputs" / name, partial(str, value)) != str(value):
            sys.exit(f"{options.out} holds a run with another {name}; choose another --out")
    return options


def cached(path: Path, compute: Callable[[], T]) -> T:
    """The result that an earlier run of this recipe left at ``path``, or a new one."""
    if path.exists():
        return pickle.loads(path.read_bytes())
    result = compute()
    write_bytes(path, pickle.dumps(result))
    return result


@contextmanager
def stage(name: str) -> Iterator[None]:
    start = perf_counter()
    yield
    print(f"{name}: {perf_counter() - start:.0f} s", file=sys.stderr, flush=True)


def save_network(network: nn.Module, path: Path) -> None:
    """Round the network to half precision, which halves the package's size, and write it."""
    weights = {name: tensor.half() for name, tensor in network.state_dict().items()}
    network.load_state_dict(weights)
    write_bytes(path, save(weights))
    print(f"Wrote {path}")


def training_noises(folder: Path, voices: list[Clip], sample_rate: int = 8000) -> list[Tensor]:
    """The folder's recordings at three speeds, and babble of the training speakers."""
    noises = [
        change_speed(Clip(name, noise), speed).waveform
        for name, noise in load_noises(folder, sample_rate).items()
        for speed in (0.8, 1, 1.25)
    ]
    draw = random.Random(0)
    talkers = [change_speed(clip, draw.choice((0.9, 1, 1.1, 1.2))).waveform for clip in voices]
    for seed in range(len(noises) // 3 + 1):
        crowd = babble(talkers, draw.choice((6, 10, 16, 24, 40)), 40 * sample_rate, seed)
        noises.append(reverberate(crowd, sample_rate, 0.6, draw.choice((-5, 3, 30)), seed))
    return noises
