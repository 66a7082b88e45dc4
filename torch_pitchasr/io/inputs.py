"""Files, folders, lists, manifests, Kaldi directories, shards and objects, all as one corpus."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from pathlib import Path
from typing import Any

from torch_pitchasr.io.atomic import STANDARD_STREAM
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.folders import read_folder
from torch_pitchasr.io.json_manifests import read_json
from torch_pitchasr.io.kaldi import read_data_directory
from torch_pitchasr.io.shards import shard_at
from torch_pitchasr.io.shards.objects import Dataset, Items, is_dataset
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.tables import has_header, is_ljspeech, read_delimited, read_ljspeech
from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.io.utterances import Utterance, locate, with_unique_ids

Inputs = str | Path | Iterable[Any]
"""Paths, a dataset of `datasets`, lhotse's cuts, clips, or dicts with audio."""


def read_corpus(
    inputs: Inputs, *, encoding: str | None = None, allow_pipes: bool = False
) -> Corpus:
    """What ``inputs`` name, in order and with distinct ids. No audio and no shard is opened.

    Args:
        encoding: Of text files that have no byte-order mark and are not UTF-8.
        allow_pipes: Accept commands in ``wav.scp``. They are run by the shell, so they need trust.
    """
    if isinstance(inputs, Corpus):
        return inputs
    parts: list[Utterance | Shard] = []
    for item in _named_or_held(inputs):
        if isinstance(item, Utterance | Shard):
            parts.append(item)
            continue
        found = list(_read_one(Path(item), encoding))
        if not found:
            raise ValueError(f"{item}: no audio in it")
        for utterance in (part for part in found if isinstance(part, Utterance)):
            if isinstance(utterance.source, str) and not allow_pipes:
                raise ValueError(
                    f"{item}: {utterance.id} comes from a shell command, which runs only with "
                    f"--allow-pipes: {utterance.source}"
                )
        parts += found
    shards = {
        os.path.realpath(part.path) if part.files else id(part): part
        for part in parts
        if isinstance(part, Shard)
    }
    listed = with_unique_ids([part for part in parts if isinstance(part, Utterance)])
    return Corpus(listed, list(shards.values()))


def _is_held(item: Any) -> bool:
    return not isinstance(item, str | os.PathLike | Utterance) and not is_dataset(item)


def _named_or_held(inputs: Any) -> Iterator[Any]:
    """Paths and utterances as they are, and whatever is held in memory as shards."""
    if isinstance(inputs, Mapping) and inputs and all(map(is_dataset, inputs.values())):
        raise ValueError(f"choose one of the dataset's splits: {', '.join(map(str, inputs))}")
    is_one = not _is_held(inputs) or isinstance(inputs, Mapping) or hasattr(inputs, "waveform")
    items = [inputs] if is_one or not isinstance(inputs, Iterable) else inputs
    if not isinstance(items, Sequence):
        rest = iter(items)
        first = list(islice(rest, 1))
        if first and _is_held(first[0]):  # There may be more of them than the memory holds.
            yield Items(chain(first, rest) if rest is items else items)
            return
        items = [*first, *rest]
    if items and not isinstance(items, list | tuple) and _is_held(items[0]):
        yield Items(items)
        return
    for is_held, group in groupby(items, _is_held):
        if is_held:
            yield Items(list(group))
        else:
            yield from (Dataset(item) if is_dataset(item) else item for item in group)


def _read_one(path: Path, encoding: str | None) -> Iterator[Utterance | Shard]:
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    if path == STANDARD_STREAM:
        yield Utterance(path, "stdin")
    elif (path / "wav.scp").is_file():
        yield from read_data_directory(path / "wav.scp", encoding)
    elif path.is_dir():
        yield from read_folder(path, encoding)
    elif shard := shard_at(path):
        yield shard
    elif kind == ".scp":
        yield from read_data_directory(path, encoding)
    elif kind in (".jsonl", ".json", ".ndjson"):
        yield from read_json(path, encoding)
    elif kind in (".csv", ".txt") and is_ljspeech(path, encoding):
        yield from read_ljspeech(path, encoding)
    elif kind in (".csv", ".tsv") or (kind == ".txt" and has_header(path, encoding)):
        yield from read_delimited(path, encoding)
    elif kind in (".txt", ".lst", ".list"):
        names = (line for _, line in numbered_lines(path, encoding) if not line.startswith("#"))
        files = (locate(name.strip('"'), path) for name in names)
        yield from (shard_at(file) or Utterance(file, listed_in=(path,)) for file in files)
    else:
        yield Utterance(path)
