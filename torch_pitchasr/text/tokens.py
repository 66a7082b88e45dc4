"""Typed text as tokens, each of which is timed as one word."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from torch_pitchasr.text.lexicon import transcript_words

_SPOKEN_SIGNS = frozenset("&%@#+=°§¢$£€¥₹×÷±℃℉")  # noqa: RUF001
_NOTE = r"\[[^\[\]\n]{1,80}\]|<[^<>\s][^<>\n]{0,79}>|\{[^{}\n]{1,80}\}|[♪♫]+"
_BREAK = r"[\u2014\u2015\u2026]+|-{2,}|\.{3,}|(?<=\D)\u2013|\u2013(?=\D)"
"""A dash or an ellipsis parts two words, where a hyphen joins them."""
_GAP = r"\s\u200b"
_TOKEN = re.compile(
    rf"[\"“(]?(?:{_NOTE})[.,;:!?\"”)]*|(?:(?!{_BREAK}|{_NOTE})[^{_GAP}])+(?:(?:{_BREAK})[\"”?!]*)?"
    rf"|{_BREAK}"
)
_TRAILING_BREAK = re.compile(rf"(?:{_BREAK})[\"”?!]*$")
_INVISIBLE = dict.fromkeys([0x00AD, 0x200E, 0x200F, 0x2060, 0xFEFF, *range(0x202A, 0x202F)])


class Token(NamedTuple):
    word: str
    """In lower case, without the punctuation around it."""
    text: str
    """As it was typed."""
    offset: int = 0
    """Of its first character in the transcript."""


def is_note(word: str) -> bool:
    """Whether it describes a sound, as ``[laughter]`` and ``<noise>`` do."""
    return re.fullmatch(rf"\(?(?:{_NOTE})\)?", word) is not None


def visible(text: str) -> str:
    """Without soft hyphens and marks of direction."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def tokenize(transcript: str | Sequence[str]) -> list[Token]:
    """Its words, numbers, signs and bracketed notes. A mark that stands alone is none of those."""
    tokens = []
    for match in _TOKEN.finditer(
        transcript if isinstance(transcript, str) else " ".join(transcript)
    ):
        text = match[0]
        word = " ".join(transcript_words(_TRAILING_BREAK.sub("", visible(text))))
        if any(map(str.isalnum, word)) or word in _SPOKEN_SIGNS or is_note(word):
            tokens.append(Token(word, text, match.start()))
    return tokens


def as_tokens(words: Sequence[str]) -> list[Token]:
    """One for each, whatever it holds."""
    return [Token(word, word) for word in words]
