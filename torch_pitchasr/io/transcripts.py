"""Timed words as text, CTM, JSON Lines and HTK label files."""

import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from torch_pitchasr.io.htk_features import TICKS_PER_SECOND
from torch_pitchasr.io.kaldi import kaldi_key
from torch_pitchasr.io.text import numbered_lines
from torch_pitchasr.search.phrases import Heard, Phrase
from torch_pitchasr.search.words import Word

MLF_HEADER = "#!MLF!#\n"


class Said(NamedTuple):
    """The words of one recording or utterance."""

    name: str
    words: Sequence[Word]
    channel: str = "1"


def text_entry(name: str, words: Sequence[Word]) -> str:
    return f"{name}\t{' '.join(word.word for word in words)}\n"


def ctm_key(name: str) -> bytes:
    return kaldi_key(name).encode(errors="surrogateescape")


def ctm(entries: Iterable[Said], phones: bool = False) -> str:
    """Sorted by name, channel and time, as sclite needs it."""
    rows = sorted(
        (ctm_key(name), channel, start, end, label)
        for name, words, channel in entries
        for word in words
        for label, start, end in (word.phones if phones else [word])
    )
    return "".join(
        f"{key.decode(errors='surrogateescape')} {channel} {start:.3f} "
        f"{round(end, 3) - round(start, 3):.3f} {'_'.join(label.split())}\n"
        for key, channel, start, end, label in rows
    )


def _described(words: Sequence[Word]) -> dict[str, Any]:
    def timed(kind: str, label: str, start: float, end: float) -> dict[str, Any]:
        return {kind: label, "start": round(start, 3), "end": round(end, 3)}

    described = [
        timed("word", *word)
        | {"text": word.text, "confidence": round(word.confidence, 3)}
        | ({} if word.spoken else {"spoken": False})
        | ({"tags": word.tags} if word.tags else {})
        | ({"phones": [timed("phone", *phone) for phone in word.phones]} if word.phones else {})
        for word in words
    ]
    return {"text": " ".join(word.word for word in words), "words": described}


def _summary(phrase: Phrase) -> dict[str, Any]:
    times = {"start": round(phrase.start, 3), "end": round(phrase.end, 3)}
    about = {"confidence": round(phrase.confidence, 3), "rule": phrase.rule, "slots": phrase.slots}
    summary = {"text": phrase.text, **times, **about}
    if phrase.alternatives:
        summary["alternatives"] = list(map(_summary, phrase.alternatives))
    return summary


def phrase_record(phrase: Phrase) -> dict[str, Any]:
    return _summary(phrase) | _described(phrase.words)


def json_record(name: str, words: Sequence[Word]) -> dict[str, Any]:
    phrases = {"phrases": list(map(_summary, words.phrases))} if isinstance(words, Heard) else {}
    return {"id": name, **_described(words), **phrases}


def json_line(record: dict[str, Any]) -> str:
    return json.dumps(record | {"format_version": 1}, ensure_ascii=False) + "\n"


def json_entry(name: str, words: Sequence[Word]) -> str:
    return json_line(json_record(name, words))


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
    """HTK writes each byte over 127 as three octal digits. They are UTF-8, or else Latin-1."""

    def unescaped(match: re.Match[bytes]) -> bytes:
        return bytes([int(match[1], 8)]) if len(match[1]) == 3 else match[1]

    quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "\"'"
    content = re.sub(rb"\\([0-3][0-7]{2}|.)", unescaped, (text[1:-1] if quoted else text).encode())
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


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
        if line == "///":  # The alternatives to the best transcript follow.
            break
        fields = re.findall(r'"(?:\\.|[^"\\])*"|\S+', line)
        times: list[float] = []
        while len(times) < 2 and len(fields) > 1 and re.fullmatch(r"[0-9]{1,18}", fields[0]):
            times.append(int(fields.pop(0)) / TICKS_PER_SECOND)
        start, end = (times or [0.0])[0], (times or [0.0])[-1]
        words.append(Word(htk_unquote(fields[0]), start, end))
    return words
