"""Files, folders, lists, manifests and Kaldi directories, all read into utterances."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from torch_pitchasr.io.atomic import STANDARD_STREAM
from torch_pitchasr.io.folders import read_folder
from torch_pitchasr.io.json_manifests import read_json
from torch_pitchasr.io.kaldi import read_data_directory
from torch_pitchasr.io.tables import has_header, is_ljspeech, read_delimited, read_ljspeech
from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.io.utterances import Utterance, locate, with_unique_ids

Inputs = str | Path | Iterable[str | Path | Utterance]


def read_inputs(
    inputs: Inputs, *, encoding: str | None = None, allow_pipes: bool = False
) -> list[Utterance]:
    """The utterances that ``inputs`` name, in order and with distinct ids. No audio is opened.

    Args:
        encoding: Of text files that have no byte-order mark and are not UTF-8.
        allow_pipes: Accept commands in ``wav.scp``. They are run by the shell, so they need trust.
    """
    utterances: list[Utterance] = []
    for item in [inputs] if isinstance(inputs, str | Path) else inputs:
        if isinstance(item, Utterance):
            utterances.append(item)
            continue
        found = list(_read_one(Path(item), encoding))
        if not found:
            raise ValueError(f"{item}: no audio in it")
        for utterance in found:
            if isinstance(utterance.source, str) and not allow_pipes:
                raise ValueError(
                    f"{item}: {utterance.id} comes from a shell command, which runs only with "
                    f"--allow-pipes: {utterance.source}"
                )
        utterances += found
    return with_unique_ids(utterances)


def _read_one(path: Path, encoding: str | None) -> Iterator[Utterance]:
    kind = Path(path.name.lower().removesuffix(".gz")).suffix
    if path == STANDARD_STREAM:
        yield Utterance(path, "stdin")
    elif (path / "wav.scp").is_file():
        yield from read_data_directory(path / "wav.scp", encoding)
    elif path.is_dir():
        yield from read_folder(path, encoding)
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
        yield from (Utterance(locate(name.strip('"'), path), listed_in=(path,)) for name in names)
    else:
        yield Utterance(path)
