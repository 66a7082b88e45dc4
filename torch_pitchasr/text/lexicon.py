"""How words are written and pronounced."""

import lzma
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence

Pronunciations = Mapping[str, str | Sequence[str]]
"""For each word, its phones with spaces between them, or several such strings."""
_SENTENCE_MARKS = ("<s>", "</s>")


def transcript_words(text: str) -> tuple[str, ...]:
    """Lower-case words, without sentence marks and the punctuation around them."""
    tokens = unicodedata.normalize("NFC", text).lower().split()
    words = (token.strip('.,;:!?"“”') for token in tokens if token not in _SENTENCE_MARKS)
    return tuple(word.replace("\u2019", "'") for word in words if word)


def words_or_mark(text: str) -> tuple[str, ...]:
    """:func:`transcript_words`, but a mark that is all there is, such as ``?``, is a word."""
    return transcript_words(text) or tuple(t for t in text.split() if t not in _SENTENCE_MARKS)


class Lexicon(Mapping[str, list[str]]):
    """Each word's pronunciations. They stay one string until asked for, so 100,000 load quickly."""

    def __init__(self, entries: Pronunciations | None = None) -> None:
        self._joined: dict[str, str] = dict(entries._joined) if isinstance(entries, Lexicon) else {}
        for word, variants in () if isinstance(entries, Lexicon) else (entries or {}).items():
            self.add(word, [variants] if isinstance(variants, str) else variants)

    def add(self, word: str, variants: Iterable[str]) -> None:
        spelled, variants = words_or_mark(word), [" ".join(v.split()) for v in variants]
        if len(spelled) != 1 or not variants or not all(variants):
            raise ValueError(f"a pronunciation is one word and its phones, not {word!r} {variants}")
        known = self.get(spelled[0], [])
        self._joined[spelled[0]] = "\t".join(dict.fromkeys([*known, *variants]))

    def __getitem__(self, word: str) -> list[str]:
        return self._joined[word].split("\t")

    def __contains__(self, word: object) -> bool:
        return word in self._joined

    def __iter__(self) -> Iterator[str]:
        return iter(self._joined)

    def __len__(self) -> int:
        return len(self._joined)

    def __repr__(self) -> str:
        return f"<Lexicon of {len(self)} words>"

    def phones(self) -> list[str]:
        return sorted(set(" ".join(self._joined.values()).split()))

    def lines(self) -> str:
        return "\n".join(map(" ".join, self._joined.items()))

    def packed(self) -> bytes:
        return lzma.compress(self.lines().encode())

    @classmethod
    def unpack(cls, packed: bytes) -> "Lexicon":
        lexicon, lines = cls(), lzma.decompress(packed).decode().split("\n")
        lexicon._joined = dict(line.split(" ", 1) for line in lines)
        return lexicon
