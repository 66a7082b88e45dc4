"""The audio under a folder, with the transcripts that published corpora keep beside it."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from torch_pitchasr.io.audio import AUDIO_SUFFIXES, RAW_SUFFIXES
from torch_pitchasr.io.json_manifests import read_json
from torch_pitchasr.io.outputs import JOURNAL
from torch_pitchasr.io.scripts import SUFFIXES
from torch_pitchasr.io.shards import shards_among
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.tables import has_header, is_ljspeech, read_delimited, read_ljspeech
from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.io.utterances import Utterance

logger = logging.getLogger("torch_pitchasr")


def _files(folder: Path) -> list[Path]:
    """Sorted, without hidden ones. Links are followed, to each folder once and never back up."""
    found, seen, linked = [], {folder.resolve(), *folder.resolve().parents}, [folder]

    def unreadable(error: OSError) -> None:
        logger.warning("%s: passed over (%s)", error.filename, error.strerror)

    for top in linked:  # Links come last, so a folder that is also linked keeps its own name.
        if top is not folder and top.resolve() in seen:
            continue
        for place, folders, names in os.walk(top, onerror=unreadable):
            seen.add(Path(place).resolve())
            inner = [Path(place, name) for name in sorted(folders) if not name.startswith(".")]
            linked += [path for path in inner if path.is_symlink()]
            folders[:] = [path.name for path in inner if path.resolve() not in seen]
            found += [Path(place, name) for name in names if not name.startswith(".")]
    return sorted(found)


def audio_files(folder: Path) -> list[Path]:
    """Those with a header, under ``folder``."""
    return [path for path in _files(folder) if path.suffix.lower() in AUDIO_SUFFIXES]


def read_folder(folder: Path, encoding: str | None) -> Iterator[Utterance | Shard]:
    """Its shards count only if it has no audio files, which often lie beside their archive."""
    files = _files(folder)
    made = {path.parent for path in files if _is_of_a_job(path) and path.parent != folder}
    given = [path for path in files if not made or made.isdisjoint(path.parents)]
    has_audio = any(path.suffix.lower() in AUDIO_SUFFIXES | RAW_SUFFIXES for path in given)
    shards = [] if has_audio else shards_among(given)
    return iter(shards) if shards else _recordings(folder, files, encoding)


def _is_of_a_job(path: Path) -> bool:
    return path.name == "manifest.json" and (path.parent / JOURNAL).is_dir()


def _recordings(folder: Path, files: list[Path], encoding: str | None) -> Iterator[Utterance]:
    audio, described, unread = [], defaultdict(list), list[Path]()
    for path in files:
        if path.suffix.lower() in AUDIO_SUFFIXES | RAW_SUFFIXES:
            audio.append(path)
        elif listed := list(_listed(path, encoding)):
            for utterance in listed:
                described[Path(utterance.source).with_suffix("")].append(utterance)
        else:
            unread.append(path)
    stems, of_scripts = {path.with_suffix("") for path in audio}, list(map(str.lower, SUFFIXES))
    others = Counter(
        path.suffix.lower() or "no suffix"
        for path in unread
        if path.suffix.lower() not in of_scripts or path.with_suffix("") not in stems
    )
    if others:
        kinds = ", ".join(f"{count} {suffix}" for suffix, count in others.most_common(5))
        which = "file that is" if others.total() == 1 else "files that are"
        logger.warning("%s: passed over %d %s not audio (%s)", folder, others.total(), which, kinds)
    for path in audio:
        own = described.get(path.with_suffix(""), [Utterance(path)])
        yield from (utterance.replaced(source=path) for utterance in own)


def _listed(path: Path, encoding: str | None) -> Iterator[Utterance]:
    """What LibriSpeech, LJSpeech, Common Voice or a Hugging Face audio folder says in this file."""
    if path.name.endswith(".trans.txt"):
        for _, line in numbered_lines(path, encoding):
            name, _, text = line.partition(" ")
            speaker = name.split("-")[0]
            audio = path.parent / f"{name}.flac"
            said = Utterance(audio, speaker=speaker, columns={"speaker": speaker})
            yield said.with_script(text, path)
    elif path.name == "metadata.csv" and is_ljspeech(path, encoding):
        yield from read_ljspeech(path, encoding)
    elif path.name in ("metadata.csv", "validated.tsv") and has_header(path, encoding):
        yield from read_delimited(path, encoding)
    elif path.name == "metadata.jsonl" and b'"file_name"' in path.read_bytes():
        yield from read_json(path, encoding)
