"""Transcripts as text, CTM and HTK label files."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath

from torch_pitchasr.hmm.words import Word
from torch_pitchasr.io.htk_features import TICKS_PER_SECOND
from torch_pitchasr.io.kaldi import kaldi_key
from torch_pitchasr.io.text import numbered_lines

MLF_HEADER = "#!MLF!#\n"


def text_entry(name: str, words: Sequence[Word]) -> str:
    return f"{name}\t{' '.join(word.word for word in words)}\n"


def ctm_entry(name: str, words: Sequence[Word]) -> str:
    key = kaldi_key(name)
    return "".join(f"{key} 1 {start:.3f} {end - start:.3f} {word}\n" for word, start, end in words)


def mlf_entry(name: str, words: Sequence[Word]) -> str:
    lines = [
        f"{round(start * TICKS_PER_SECOND)} {round(end * TICKS_PER_SECOND)} "
        + (word if re.fullmatch(r"[^\W\d]\w*", word) else htk_quote(word))
        for word, start, end in words
    ]
    return "\n".join([htk_quote(f"*/{name}.rec"), *lines, ".\n"])


def htk_quote(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def htk_unquote(text: str) -> str:
    quoted = len(text) > 1 and text[0] == text[-1] == '"'
    return re.sub(r"\\(.)", r"\1", text[1:-1]) if quoted else text


def read_htk_labels(path: str | Path, encoding: str | None = None) -> dict[str, list[Word]]:
    """The labels in a master label file or a single ``.lab``, by utterance."""
    lines = numbered_lines(Path(path), encoding)
    if not lines or lines[0][1] != MLF_HEADER.strip():
        return {Path(path).stem: _labels(lines)}
    entries, block = {}, []
    for place, line in [*lines[1:], ("", ".")]:
        if line != ".":
            block.append((place, line))
        elif block:
            (start, pattern), *labels = block
            if not re.fullmatch(r'".*"', pattern):
                raise ValueError(f"{start}: expected a file name in quotation marks")
            name = PurePosixPath(htk_unquote(pattern).removeprefix("*/"))
            key = str(name).removesuffix(name.suffix) if pattern.startswith('"*/') else name.stem
            if key in entries:
                raise ValueError(f"{start}: {key!r} has labels twice")
            entries[key], block = _labels(labels), []
    return entries


def _labels(lines: Iterable[tuple[str, str]]) -> list[Word]:
    words = []
    for _, line in lines:
        fields = re.findall(r'"(?:\\.|[^"\\])*"|\S+', line)
        times: list[float] = []
        while len(times) < 2 and len(fields) > 1 and re.fullmatch(r"[0-9]{1,18}", fields[0]):
            times.append(int(fields.pop(0)) / TICKS_PER_SECOND)
        start, end = (times or [0.0])[0], (times or [0.0])[-1]
        words.append(Word(htk_unquote(fields[0]), start, end))
    return words
