"""Jobs on one thread, in turns with a checkout of an earlier release.

Each release runs this file, so it uses only what release 0.2.0 has.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch

import torch_pitchasr as pa

RATE, _SECONDS, _ROUNDS, _TURN_SECONDS = 16000, 10, 9, 0.3
JOBS: dict[str, Callable[[], Callable[[torch.Tensor], Any]]] = {
    "tracker": lambda: pa.pitch_tracker(sample_rate=RATE),
    "enhancer": lambda: pa.Enhancer(RATE),
    "enhancer, causal": lambda: pa.Enhancer(RATE, causal=True),
    "mfcc": lambda: pa.frontend("mfcc", RATE),
    "fbank-denoised": lambda: pa.frontend("fbank-denoised", RATE),
    "md-tunnel": lambda: pa.frontend("md-tunnel", RATE),
    "md-tunnel, causal": lambda: pa.frontend("md-tunnel", RATE, causal=True),
    "digits": lambda: partial(pa.Recognizer.load().recognize, sample_rate=RATE),
}


@torch.no_grad()
def serve(recording: Path) -> None:
    """A line of input is a number of items and a job. The answer is the seconds of one call."""
    torch.set_num_threads(1)
    waveform, built = torch.load(recording), {name: build() for name, build in JOBS.items()}
    for items, name in (line.strip().split(" ", 1) for line in sys.stdin):
        calls, start = 0, time.perf_counter()
        while (taken := time.perf_counter() - start) < _TURN_SECONDS:
            built[name](waveform[: int(items)])
            calls += 1
        print(taken / calls, flush=True)


def compare(options: argparse.Namespace) -> None:
    from benchmarks.checkouts import in_checkouts
    from benchmarks.measure import keep_to_cores, machine
    from benchmarks.workload import speech_batch
    from torch_pitchasr.evaluation import markdown_table

    keep_to_cores(1)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        torch.save(speech_batch(options.data / "an4", 8, _SECONDS, RATE), path := Path(folder, "x"))
        with in_checkouts(options.earlier, __file__, "--serve", path) as ask:
            for name, items in ((name, items) for name in JOBS for items in (1, 8)):
                _, *rounds = (ask(f"{items} {name}") for _ in range(1 + _ROUNDS))
                ours, earlier = torch.tensor(rounds)[..., 0].T
                speeds = (f"{items * _SECONDS / own.median():.0f}" for own in (ours, earlier))
                rows.append([name, str(items), *speeds, f"{(earlier / ours).median():.2f}"])
    header = ["job", f"clips of {_SECONDS} s", "x real time", "the earlier release", "ratio"]
    print(machine(torch.device("cpu")), markdown_table(header, rows), sep="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds an4")
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("--earlier", type=Path, help="the checkout")
    either.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve)
    else:
        compare(options)


if __name__ == "__main__":
    main()
