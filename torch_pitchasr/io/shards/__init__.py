"""Corpora whose rows hold their audio: Parquet, Arrow, tars and objects in memory."""

from collections.abc import Iterable
from pathlib import Path

from torch_pitchasr.io.shards.arrow import ArrowFile, ParquetFile
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.shards.tars import SHAR_FILE, SharCuts, WebDataset, shar_cuts

_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")


def shard_at(path: Path) -> Shard | None:
    """By its name. It is not opened."""
    name = path.name.lower()
    if cuts := shar_cuts(path):
        return SharCuts(cuts)
    if name.endswith(_TARS):
        return WebDataset(path)
    if name.endswith(".parquet"):
        return ParquetFile(path)
    return ArrowFile(path) if name.endswith(".arrow") else None


def shards_among(files: Iterable[Path]) -> list[Shard]:
    """Without what `datasets` caches beside its own, and the other fields of lhotse's."""

    def is_extra(path: Path) -> bool:
        field = SHAR_FILE.fullmatch(path.name)
        if field and field[1] != "cuts":
            return any(path.parent.glob(f"cuts.{field[2]}.jsonl*"))
        return path.match("cache-*.arrow")

    return [shard for path in files if not is_extra(path) and (shard := shard_at(path))]
