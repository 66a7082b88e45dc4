"""How well the engine overlaps its work, and its memory on long recordings and large corpora."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

import torch_pitchasr as pa
from benchmarks.measure import command, machine, timed
from benchmarks.workload import speech_batch
from torch_pitchasr.corpus.engine import Engine
from torch_pitchasr.corpus.extraction import fill, join_blocks
from torch_pitchasr.corpus.reading import AudioReader
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.evaluation import markdown_table

RATE, FILES = 16000, 300
FRAMING = pa.nn.Framing(RATE)


def write_files(folder: Path, batch: Tensor, count: int) -> None:
    """FLAC files of 4 to 16 s."""
    folder.mkdir()
    for index in range(count):
        item = batch[index % len(batch), : 4 * RATE + index * 79_199 % (12 * RATE)]
        soundfile.write(folder / f"{index}.flac", item.numpy(), RATE)


def overlap(folder: Path) -> str:
    """The computation is a wait, as it is for the host while a GPU works."""
    corpus, reader = pa.Reading().corpus(folder), AudioReader(pa.Reading(), FRAMING)
    utterances = corpus.listed
    audio = sum(soundfile.info(utterance.source).duration for utterance in utterances)
    features = np.zeros((16 * 100, 80), np.float32)

    def result(length: int) -> dict[str, np.ndarray]:
        return {"features": features[: length // FRAMING.hop_length]}

    def in_new_store(job: Callable[[Store], Any]) -> None:
        job(Store(Path(tempfile.mkdtemp(dir=folder.parent)), "kaldi", {}, FRAMING))

    def write(store: Store) -> None:
        with store.filling(corpus):
            for first in range(0, len(utterances), 100):
                store.write([(u, result(10 * RATE)) for u in utterances[first : first + 100]])

    def whole(speed: float, store: Store) -> None:
        def compute(_waveform: Tensor, lengths: Tensor, _blocks: list) -> list:
            time.sleep(lengths.sum().item() / RATE / speed)
            return list(map(result, lengths.tolist()))

        engine = Engine(compute, reader, pa.Running(device="cpu", memory=13_000))
        engine.bytes_per_second = 10e6  # A third of 40 GB, and a module in the middle of the range.
        fill(store, engine, corpus, join_blocks)

    reading = timed(lambda: [len(reader.whole(u).waveform) for u in utterances]).seconds
    writing, rows = timed(partial(in_new_store, write)).seconds, []
    for speed in 1000, 3000, 30_000:
        parts = reading, audio / speed, writing
        taken = timed(partial(in_new_store, partial(whole, speed)), warm_up=False).seconds
        rows.append(
            [str(speed), *(f"{t:.1f}" for t in (*parts, taken)), f"{taken / max(parts):.2f}"]
        )
    header = [
        "wait, x real time",
        "reading, s",
        "computing",
        "writing",
        "the engine",
        "over the slowest",
    ]
    return f"{audio / 3600:.1f} hours of FLAC.\n\n{markdown_table(header, rows)}"


def first_result(folder: Path) -> float:
    """From the call, with torch imported."""
    start = time.perf_counter()
    next(iter(pa.Recognition(folder, pa.Recognizer.load(), running=pa.Running(memory=13_000))))
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds an4")
    batch = speech_batch(parser.parse_args().data / "an4", 15, 16, RATE)
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        soundfile.write(root / "hour.wav", batch.flatten().repeat(15).numpy(), RATE)
        write_files(root / "small", batch, FILES)
        write_files(root / "large", batch, 10 * FILES)
        print(machine(torch.device("cpu")), end="\n\n")
        print(f"The first result comes after {first_result(root / 'large'):.1f} s.")
        print(overlap(root / "large"), flush=True)
        extract = "extract", "--frontend", "md-tunnel", "--with", "mask", "--out"
        costs = {
            "extract, one hour": command(*extract, root / "a", root / "hour.wav"),
            "recognize, one hour": command("recognize", root / "hour.wav"),
            f"extract, {FILES} files": command(*extract, root / "b", root / "small"),
            f"extract, {10 * FILES} files": command(*extract, root / "c", root / "large"),
        }
    rows = [
        [job, f"{seconds:.1f}", f"{megabytes:.0f}"] for job, (seconds, megabytes) in costs.items()
    ]
    print(markdown_table(["command", "seconds", "peak MB"], rows))


if __name__ == "__main__":
    main()
