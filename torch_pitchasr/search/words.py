"""Recognised words, with their times in seconds."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.search.paths import Spoken

UNKNOWN_PHONES = "spn"
"""What a word without a pronunciation has for its phones: spoken noise, as Kaldi calls it."""
_SHORTEST = 0.002
"""Seconds that a phone keeps, so that it has a length when times are written in milliseconds."""


class Phone(NamedTuple):
    phone: str
    start: float
    end: float


class _Timed(NamedTuple):
    word: str
    start: float
    """Seconds from the start of the utterance. Both times are 0 for a label that has none."""
    end: float


class Word(_Timed):
    """It unpacks and compares as ``(word, start, end)``, and carries the rest beside those."""

    confidence: float
    """How likely it is to have been said."""
    tags: tuple[str, ...]
    """Those of the grammar that enclose it, the outermost first."""
    phones: tuple[Phone, ...]
    text: str
    """As it was typed, in the transcript or the grammar."""
    spoken: bool
    """False for a word of a transcript that was not said. It has no length."""

    def __new__(
        cls,
        word: str,
        start: float,
        end: float,
        confidence: float = 1.0,
        tags: tuple[str, ...] = (),
        phones: tuple[Phone, ...] = (),
        text: str = "",
        spoken: bool = True,
    ) -> "Word":
        made = super().__new__(cls, word, start, end)
        made.confidence, made.tags, made.phones = confidence, tags, phones
        made.text, made.spoken = text or word, spoken
        return made

    @classmethod
    def _make(cls, iterable: Any) -> "Word":  # type: ignore[override]
        return cls(*iterable)

    def _replace(self, **changes: Any) -> "Word":  # type: ignore[override]
        return Word(**self._asdict() | vars(self) | changes)

    def later(self, seconds: float) -> "Word":
        phones = tuple(Phone(name, a + seconds, b + seconds) for name, a, b in self.phones)
        return self._replace(start=self.start + seconds, end=self.end + seconds, phones=phones)


def without_overlaps(words: Sequence[Word]) -> list[Word]:
    """Words that were found in overlapping windows, each starting where the last has ended."""
    parted: list[Word] = []
    for word in words:
        parted.append(
            _from(parted[-1].end, word) if parted and word.start < parted[-1].end else word
        )
    return parted


def _from(start: float, word: Word) -> Word:
    edges = [start]
    for *_, end in word.phones or [word]:
        edges.append(max(end, edges[-1] + _SHORTEST))
    phones = tuple(Phone(p.phone, edges[n], edges[n + 1]) for n, p in enumerate(word.phones))
    return word._replace(start=start, end=edges[-1], phones=phones)


def timed_words(
    found: Sequence[Spoken], framing: Framing, phone_names: Sequence[str] | None = None
) -> list[Word]:
    """Frames as seconds. ``phone_names`` are those of the units, if they are phones."""
    seconds, words = framing.boundary, []
    for spoken in found:
        start, end = map(seconds, spoken.frames)
        phones: tuple[Phone, ...] = ()
        if phone_names is not None and spoken.is_any_speech:
            phones = (Phone(UNKNOWN_PHONES, start, end),)
        elif phone_names is not None:
            phones = tuple(
                Phone(phone_names[u], seconds(a), seconds(b)) for u, a, b in spoken.spans
            )
        about = spoken.confidence, spoken.tags, phones, spoken.arc.text
        words.append(Word(spoken.word, start, end, *about))
    return words
