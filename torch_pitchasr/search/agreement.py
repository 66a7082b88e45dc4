"""An aligned transcript, and how well it agrees with its recording."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.search.alignment import Placed
from torch_pitchasr.search.anchors import NO_UNIT
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.tokens import Token

_BAD_FIT = 0.2
"""On dev, nearly all right transcripts score more even at 5 dB, and wrong ones less."""
_LEAST_UNITS = 4
"""That are heard in a gap between words. Fewer may be a breath or a click."""
_WORDS_A_SECOND, _LONGEST_PAUSE = 3.0, 0.5
_WORTH_TELLING = 5
"""Words."""


class Alignment(list[Word]):
    """A word for each token of the transcript, and what else the alignment has found."""

    def __init__(
        self,
        words: Iterable[Word] = (),
        untranscribed: Sequence[tuple[float, float]] = (),
        guessed: Mapping[str, list[str]] | None = None,
    ) -> None:
        super().__init__(words)
        self.untranscribed = list(untranscribed)
        """The start and the end of each stretch of speech that the text leaves out."""
        self.guessed = dict(guessed or {})
        """The pronunciations of the words that the lexicon lacks."""

    @property
    def _untranscribed_seconds(self) -> float:
        return sum(end - start for start, end in self.untranscribed)

    @property
    def score(self) -> float:
        """From 0 to 1: the expected share of words on which the text and the speech agree."""
        count = len(self) + _WORDS_A_SECOND * self._untranscribed_seconds
        return sum(word.confidence for word in self) / count if count else 1.0

    @property
    def complaint(self) -> str:
        """What a user should know of it, or nothing."""
        unspoken = sum(not word.spoken for word in self)
        seconds = self._untranscribed_seconds
        faults = [f"{unspoken} of its {len(self)} words were not said"] * (unspoken > 0)
        faults += [f"{seconds:.1f} s of speech have no text"] * (seconds > 0)
        if self.score < _BAD_FIT:
            return "; ".join([f"its transcript fits badly (score {self.score:.2f})", *faults])
        return (
            " and ".join(faults) if unspoken + _WORDS_A_SECOND * seconds >= _WORTH_TELLING else ""
        )


def alignment_of(
    tokens: Sequence[Token], placed: Placed, timed: Sequence[Word], framing: Framing
) -> Alignment:
    """``timed`` has the placed words in seconds. A token that was not said lies at the last end."""
    said = {word.arc.place: own for word, own in zip(placed.words, timed, strict=True)}
    words, time = [], 0.0
    for place, token in enumerate(tokens):
        words.append(said.get(place) or unsaid([token], time)[0])
        time = words[-1].end
    return Alignment(words, _untranscribed(placed, framing))


def unsaid(tokens: Sequence[Token], time: float = 0.0) -> Alignment:
    return Alignment(Word(t.word, time, time, 0.0, text=t.text, spoken=False) for t in tokens)


def joined(parts: Iterable[tuple[float, Alignment]]) -> Alignment:
    """Alignments of stretches of one recording, each with its start."""
    whole = Alignment()
    for start, part in parts:
        whole += [word.later(start) for word in part]
        whole.untranscribed += [(a + start, b + start) for a, b in part.untranscribed]
        whole.guessed |= part.guessed
    return whole


def _untranscribed(placed: Placed, framing: Framing) -> list[tuple[float, float]]:
    is_left, is_word = placed.onsets != NO_UNIT, np.zeros(len(placed.onsets), bool)
    for word in placed.words:
        is_word[slice(*word.frames)] = True
    frames = np.flatnonzero(is_left & ~is_word)
    is_break = np.diff(frames) > framing.hops(_LONGEST_PAUSE)
    is_break |= np.diff(is_word.cumsum()[frames]) > 0
    stretches = np.split(frames, 1 + np.flatnonzero(is_break))
    return [
        (framing.boundary(int(own[0])), framing.boundary(int(own[-1]) + 1))
        for own in stretches
        if len(own) >= _LEAST_UNITS
    ]
