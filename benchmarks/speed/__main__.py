"""Time every job beside its peer, and profile our own pipeline."""

import argparse
from pathlib import Path

import torch

from benchmarks.measure import keep_to_cores, machine
from benchmarks.speed.against_peers import RACES
from benchmarks.speed.profile import PROFILES
from benchmarks.workload import speech_batch
from torch_pitchasr.data.shards import choose_device
from torch_pitchasr.evaluation import markdown_table


def main() -> None:
    names = [part.__name__ for part in (*RACES, *PROFILES)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds an4")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--threads", type=int, default=1, help="for us and for every peer")
    options = parser.parse_args()
    keep_to_cores(options.threads)
    device = choose_device(options.device)
    batch = speech_batch(options.data / "an4", 32, 4).to(device)
    print(f"{machine(device)}. Batches of 32 x 4 s; speeds are times real time.\n")
    rows = [
        [
            *race[:2],
            *(
                f"{speed:.3g}" if speed < 100 else f"{speed:.0f}"
                for speed in (race.ours, race.theirs, race.ours / race.theirs)
            ),
            "{:.0f} / {:.0f}".format(*race.megabytes),
            race.check,
        ]
        for races in RACES
        if races.__name__ in options.only
        for race in races(batch)
    ]
    if rows:
        print(
            markdown_table(
                ["work", "peer", "ours", "theirs", "ratio", "peak MB", "agreement"], rows
            ),
            flush=True,
        )
    with torch.no_grad():
        for profile in PROFILES:
            if profile.__name__ in options.only:
                print(profile(batch), flush=True)


if __name__ == "__main__":
    main()
