"""Kaldi data directories and archives."""

import io
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.io.utterances import Utterance, escape, locate, seconds

_LONGEST_HEADER = 15  # A matrix's: the binary mark, its type, and two sizes.
_TABLES = ("text", "utt2spk", "spk2gender", "segments", "reco2file_and_channel")


def read_data_directory(scp: Path, encoding: str | None = None) -> Iterator[Utterance]:
    """``wav.scp``, with the tables of segments, words, speakers and channels beside it."""

    def table(name: str) -> dict[str, tuple[str, str]]:
        path = scp.with_name(name)
        return _keyed(path, encoding) if scp.name == "wav.scp" and path.exists() else {}

    sources = {
        key: _source(value, place, scp) for key, (place, value) in _keyed(scp, encoding).items()
    }
    texts, speakers, genders = table("text"), table("utt2spk"), table("spk2gender")
    segments = table("segments") or {key: ("", f"{key} 0 -1") for key in sources}
    sides = table("reco2file_and_channel")
    listed_in = (scp, *map(scp.with_name, _TABLES))
    for key, (place, value) in segments.items():
        fields = value.split()
        if len(fields) not in (3, 4) or not all(map(str.isdecimal, fields[3:])):
            raise ValueError(f"{place}: expected an id, a recording, a start and an end")
        if fields[0] not in sources:
            raise ValueError(f"{place}: the recording {fields[0]!r} is not in {scp}")
        speaker, side = (
            speakers.get(key, ("", ""))[1],
            sides.get(fields[0], ("", fields[0]))[1].split(),
        )
        about = {"speaker": speaker} | dict(zip(("recording_id", "side"), side, strict=False))
        yield (
            sources[fields[0]]
            .replaced(
                id=key,
                listed_in=listed_in,
                speaker=speaker,
                start=seconds(fields[1], place),
                end=None
                if re.fullmatch(r"-0*1(\.0*)?([eE][-+]?0+)?", fields[2])
                else seconds(fields[2], place),
                channel=int(fields[3]) if fields[3:] else None,
                columns=about | ({"gender": genders[speaker][1]} if speaker in genders else {}),
            )
            .with_script(texts[key][1] if key in texts else None)
        )


def _source(value: str, place: str, scp: Path) -> Utterance:
    if not value:
        raise ValueError(f"{place}: expected an id, then a path or a command")
    if value.endswith("|"):
        return Utterance(value[:-1].strip())
    # Published directories give their paths from the corpus's own folder, or from a recipe's.
    roots, name = scp.absolute().parents[1:3], value.strip('"')
    archive, offset = re.fullmatch(r"(.*?)(?::([0-9]{1,18}))?", name, re.DOTALL).groups()  # type: ignore[union-attr]
    if offset is None or locate(name, scp, *roots).exists():
        return Utterance(locate(name, scp, *roots))
    return Utterance(locate(archive, scp, *roots), archive_offset=int(offset))


def _keyed(path: Path, encoding: str | None) -> dict[str, tuple[str, str]]:
    """The place and the rest of each line, by its first word."""
    table = {}
    for place, line in numbered_lines(path, encoding):
        key, *rest = line.split(maxsplit=1)
        if key in table:
            raise ValueError(f"{place}: the id {key!r} is given twice")
        table[key] = place, "".join(rest)
    return table


def kaldi_key(name: str) -> str:
    """Keys end at white space, so it is percent-encoded."""
    return escape(name, r"[\s%]")


def archive_entry(name: str, array: np.ndarray) -> bytes:
    """One array of a binary ark, behind its key and a space."""
    import kaldiio

    buffer = io.BytesIO()
    kaldiio.save_ark(buffer, {kaldi_key(name): np.ascontiguousarray(array, np.float32)})
    return buffer.getvalue()


def archive(arrays: Mapping[str, np.ndarray]) -> tuple[memoryview, dict[str, int]]:
    """A binary ark of the arrays, and where each one starts in it."""
    keys = {name: len(kaldi_key(name).encode()) + 1 for name in arrays}
    room = sum(keys[name] + _LONGEST_HEADER + 4 * array.size for name, array in arrays.items())
    # NumPy asks for huge pages. A buffer that grows spends most of its time in page faults.
    content, end, offsets = np.empty(room, np.uint8).data, 0, {}
    for name, array in arrays.items():
        entry, offsets[name] = archive_entry(name, array), end + keys[name]
        content[end : end + len(entry)] = entry
        end += len(entry)
    return content[:end], offsets


def archived_array(path: Path, offset: int) -> np.ndarray:
    """kaldiio's `load_mat` would run a path that ends in a bar as a command."""
    from kaldiio.matio import read_matrix_or_vector

    with path.open("rb") as file:
        file.seek(offset)
        return read_matrix_or_vector(file)
