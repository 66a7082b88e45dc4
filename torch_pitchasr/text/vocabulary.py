"""The words that a model can listen for: those of its lexicon, and those that it can guess."""

import dataclasses
import re
from collections.abc import Iterable, Mapping

from torch_pitchasr.text.pronouncer import Pronouncer, without_accents
from torch_pitchasr.text.readings import Reading, as_letters, is_ordinary, readings
from torch_pitchasr.text.short_forms import SOUNDS
from torch_pitchasr.text.tokens import is_note

ANY_SPEECH = "<GARBAGE>"
"""The word that stands for whatever is said. Every other word is in lower case."""
ENGLISH_PHONES = frozenset(
    "AA AE AH AO AW AY B CH D DH EH ER EY F G HH IH IY JH K L M N NG OW OY P R S SH T TH UH UW V W "  # noqa: SIM905
    "Y Z ZH".split()
)
_SIBILANTS, _VOICELESS = ("S", "Z", "SH", "ZH", "CH", "JH"), ("P", "T", "K", "F", "TH")


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    lexicon: Mapping[str, list[str]]
    """Each word's units, in one or more ways."""
    pronouncer: Pronouncer | None = None
    reads_english: bool = True
    """Whether a numeral may be said in English words, where the lexicon has those."""

    def listed(self, word: str) -> list[str]:
        """Its pronunciations in the lexicon, or those that follow from one there."""
        if found := self.lexicon.get(word) or self.lexicon.get(without_accents(word)):
            return found
        if word.endswith("'s") and not word.endswith("'s's") and self._is_english:
            return list(map(_possessive, self.listed(word[:-2])))
        return []

    @property
    def _is_english(self) -> bool:
        return self.pronouncer is not None and set(self.pronouncer.phones) == ENGLISH_PHONES

    def guessed(self, words: Iterable[str]) -> dict[str, list[str]]:
        """The pronunciations of those that are not listed."""
        unlisted = [word for word in words if word != ANY_SPEECH and not self.listed(word)]
        return self.pronouncer.remembering(unlisted) if unlisted and self.pronouncer else {}

    def pronunciations(self, word: str) -> list[str]:
        return self.listed(word) or self.guessed([word]).get(word, [])

    def readings(
        self, word: str, text: str = "", before: str = "", after: str = ""
    ) -> list[Reading]:
        """The ways to say a token that this model can listen for. There may be none.

        ``before`` and ``after`` are the tokens beside it.
        """
        text, as_listed = text or word, [[[word]]] if self.listed(word) else []
        if word == ANY_SPEECH:
            return [[[ANY_SPEECH]]]
        if is_note(word):
            return as_listed or [[[ANY_SPEECH]]]
        if as_listed and is_ordinary(text, before):
            return as_listed
        parts = [self._sayable(ways, word) for ways in readings(text, before, after)]
        expanded = [parts] if parts and all(parts) else []
        if as_listed and len(parts) == 1:
            return [[list(dict.fromkeys([word, *parts[0]]))]]
        may_be_note = word[:1] in "(*" and word.strip("()*") in SOUNDS
        return as_listed + expanded + [[[ANY_SPEECH]]] * may_be_note

    def _sayable(self, ways: list[str], typed: str) -> list[str]:
        """Only what was typed is guessed at, so that no other language gets English numbers."""
        if not self.reads_english:
            ways = [way for way in ways if all(word in typed for word in way.split())]
        listed = [way for way in ways if all(map(self.listed, way.split()))]
        unlisted = [way for way in ways if way not in listed and way in typed and " " not in way]
        spelled = [way for word in unlisted if self._is_english for way in as_letters(word)]
        guessable = [w for w in unlisted if self.pronouncer and self.pronouncer.numbered(w)]
        if listed or spelled:  # Letters without a vowel are no word of their own.
            guessable = [word for word in guessable if re.search("[aeiouy]", word)]
        return list(dict.fromkeys(listed + guessable + spelled))


def _possessive(phones: str) -> str:
    last = phones.split()[-1]
    if last in _SIBILANTS:
        return f"{phones} IH Z"
    return f"{phones} {'S' if last in _VOICELESS else 'Z'}"
