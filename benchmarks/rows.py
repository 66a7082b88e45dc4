"""A corpus of very many short rows: the wait for its first result, and the job's peak memory."""

import argparse
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import soundfile

from benchmarks.measure import command
from torch_pitchasr.evaluation import markdown_table

_ROWS_IN_A_SHARD, _RATE = 50_000, 8000


def write_shards(folder: Path, rows: int) -> None:
    """Each row has a tenth of a second."""
    buffer = io.BytesIO()
    soundfile.write(
        buffer, np.random.default_rng(0).normal(0, 0.1, _RATE // 10), _RATE, format="WAV"
    )
    folder.mkdir()
    for first in range(0, rows, _ROWS_IN_A_SHARD):
        numbers = range(first, min(rows, first + _ROWS_IN_A_SHARD))
        audio = [{"bytes": buffer.getvalue(), "path": f"row{number}.wav"} for number in numbers]
        table = pyarrow.table({"audio": audio, "text": [f"row {number}" for number in numbers]})
        pyarrow.parquet.write_table(table, folder / f"{first:09}.parquet", 1000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    table = []
    for rows in parser.parse_args().rows:
        with tempfile.TemporaryDirectory() as folder:
            shards, out = Path(folder, "in"), Path(folder, "out")
            write_shards(shards, rows)
            started, job = time.time(), ("--frontend", "fbank", "--format", "parquet", "--out", out)
            seconds, megabytes = command("extract", shards, *job)
            first = min(path.stat().st_mtime for path in out.glob("*.parquet")) - started
        table.append([f"{rows:,}", f"{first:.1f}", f"{seconds:.0f}", f"{megabytes:.0f}"])
    print(markdown_table(["rows", "first shard written, s", "all, s", "peak MB"], table))


if __name__ == "__main__":
    main()
