"""Memory on a long recording, growth with the corpus, and the cost of reading and writing."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import soundfile
import torch

import torch_pitchasr as pa
from benchmarks.measure import machine, timed
from benchmarks.workload import RATE, speech_batch
from torch_pitchasr.data.clips import length_buckets, pad_batch
from torch_pitchasr.evaluation.tables import markdown_table

FILES = 300


def command(*arguments: object) -> list[str]:
    """The seconds and the peak megabytes of ``pitchasr`` in a process of its own."""
    start = perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "torch_pitchasr", *map(str, arguments)], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"pitchasr {arguments[0]} failed")
    return [f"{perf_counter() - start:.1f}", f"{usage.ru_maxrss / 1e3:.0f}"]


def write_files(folder: Path, batch: torch.Tensor, count: int) -> list[torch.Tensor]:
    """Files of 2 to 4 s."""
    folder.mkdir()
    items = [batch[i % len(batch), : 2 * RATE + i * 7919 % (2 * RATE)] for i in range(count)]
    for index, item in enumerate(items):
        soundfile.write(folder / f"{index}.wav", item.numpy(), RATE)
    return items


def overhead(folder: Path, items: list[torch.Tensor]) -> float:
    """The time that files add to the same batches held in memory, as a share of it."""
    front, running = pa.frontend("md-tunnel"), pa.Running(device="cpu")
    buckets = length_buckets(
        [len(item) for item in items], running.batch_samples(torch.device("cpu"))
    )
    batches = [pad_batch([items[i] for i in bucket]) for bucket in buckets]
    compute = timed(lambda: [front(*batch).lengths for batch in batches], budget=5)
    whole = timed(
        lambda: pa.extract(
            folder, front, tempfile.mkdtemp(dir=folder.parent), extras=["mask"], running=running
        ),
        budget=5,
    )
    return whole.seconds / compute.seconds - 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds an4")
    batch = speech_batch(parser.parse_args().data / "an4", 30, 4)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        minutes = speech_batch(parser.parse_args().data / "an4", 1, 120, 16000)[0].numpy()
        with soundfile.SoundFile(root / "hour.wav", "w", 16000, 1) as hour:
            for _ in range(30):
                hour.write(minutes)
        items = write_files(root / "small", batch, FILES)
        write_files(root / "large", batch, 10 * FILES)
        extract = "extract", "--frontend", "md-tunnel", "--with", "mask", "--out"
        rows = [
            ["extract, one hour at 16 kHz", *command(*extract, root / "a", root / "hour.wav")],
            ["recognize, one hour at 16 kHz", *command("recognize", root / "hour.wav")],
            [f"extract, {FILES} files", *command(*extract, root / "b", root / "small")],
            [f"extract, {10 * FILES} files", *command(*extract, root / "c", root / "large")],
        ]
        print(
            machine(torch.device("cpu")),
            markdown_table(["command", "seconds", "peak MB"], rows),
            sep="\n\n",
        )
        print(
            f"Reading and writing add {overhead(root / 'small', items):.0%} to md-tunnel's compute."
        )


if __name__ == "__main__":
    main()
