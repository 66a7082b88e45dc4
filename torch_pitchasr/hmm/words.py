"""Recognised words, with their times in seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.hmm.confidence import confidences
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.hmm.paths import Spoken
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.hmm.topology import PAUSE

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

    confidence: float = 1.0
    """How likely it is to have been said."""
    tags: tuple[str, ...] = ()
    """Those of the grammar that enclose it, the outermost first."""
    phones: tuple[Phone, ...] = ()

    def later(self, seconds: float) -> "Word":
        moved = Word(self.word, self.start + seconds, self.end + seconds)
        moved.confidence, moved.tags = self.confidence, self.tags
        moved.phones = tuple(Phone(name, a + seconds, b + seconds) for name, a, b in self.phones)
        return moved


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
    moved = Word(word.word, start, edges[-1])
    moved.confidence, moved.tags = word.confidence, word.tags
    moved.phones = tuple(Phone(p.phone, *edges[n : n + 2]) for n, p in enumerate(word.phones))
    return moved


def timed_words(
    found: Sequence[Spoken], evidence: np.ndarray, hmm: HMM, framing: Framing
) -> list[Word]:
    """A frame stands for the hop around its centre."""

    def seconds(frame: int) -> float:
        return ((frame - 0.5) * framing.hop_length + framing.frame_length / 2) / framing.sample_rate

    words = []
    for spoken, confidence in zip(found, confidences(evidence, hmm.calibration), strict=True):
        words.append(word := Word(spoken.word, *map(seconds, spoken.frames)))
        word.confidence, word.tags = confidence, spoken.tags
        if isinstance(hmm, PhoneHMM):
            phones = (Phone(hmm.units[u].name, seconds(a), seconds(b)) for u, a, b in spoken.spans)
            known = hmm.units[spoken.spans[0].unit].name != PAUSE
            word.phones = tuple(phones) if known else (Phone(UNKNOWN_PHONES, word.start, word.end),)
    return words


def accepted(words: list[Word], threshold: float, one_by_one: bool) -> list[Word]:
    """All the words if their mean confidence reaches ``threshold``, and else none.

    Where any sequence is allowed, the doubtful ones can also be dropped ``one_by_one``.
    """
    if not words or np.mean([word.confidence for word in words]) < threshold:
        return []
    return [word for word in words if word.confidence >= threshold or not one_by_one]
