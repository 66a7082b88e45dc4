"""Pronunciations for words that no lexicon has."""

import math
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import torch

from torch_pitchasr.text.transducer import BLANK, Transducer, beam_search

_BEAM, _WORDS_A_BATCH = 8, 256
_LEAST_SHARE = 0.05
"""Of the best variant's probability, that another needs."""
_LONGEST_WORD, _MOST_REMEMBERED = 64, 100_000
_LIGATURES = str.maketrans(
    {"ß": "ss", "æ": "ae", "œ": "oe", "ø": "o", "ł": "l", "đ": "d", "ð": "th", "þ": "th"}
    | {"\N{LATIN SMALL LETTER DOTLESS I}": "i"}
)


def without_accents(text: str) -> str:
    """Of lower-case text."""
    decomposed = unicodedata.normalize("NFKD", text.translate(_LIGATURES))
    return "".join(letter for letter in decomposed if not unicodedata.combining(letter))


class Pronouncer:
    """Guesses phones from spelling, as it learned to from a lexicon. It runs on the CPU.

    >>> pa.Recognizer.english().pronouncer(["Zorblat"], variants=1)
    {'Zorblat': ['Z AO R B L AE T']}
    """

    def __init__(self, letters: str, phones: Sequence[str]) -> None:
        self.letters, self.phones = letters, list(phones)
        with torch.random.fork_rng([]), torch.device("cpu"):
            self.network = Transducer(len(letters), len(phones)).float().eval()
        self._remembered: dict[str, list[str]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_remembered": {}}

    def __deepcopy__(self, _memo: Any) -> "Pronouncer":
        """It never changes, so copies of a recogniser share it."""
        return self

    def numbered(self, word: str) -> list[int]:
        """Its letters, with no accent that is unknown. Empty if it has other letters or digits."""
        lowered = unicodedata.normalize("NFC", word).lower()
        plain = "".join(c if c in self.letters else without_accents(c) for c in lowered)
        if len(plain) > _LONGEST_WORD or any(c.isalnum() and c not in self.letters for c in plain):
            return []
        if not any(map(str.isalnum, plain)):
            return []
        return [self.letters.index(letter) for letter in plain if letter in self.letters]

    def __call__(self, words: Iterable[str], variants: int = 3) -> dict[str, list[str]]:
        """Up to so many pronunciations of each word, the likeliest first.

        A word in letters that it does not know is left out.
        """
        if isinstance(words, str) or variants < 1:
            raise ValueError("give a list of words, and ask for at least one variant")
        numbered = {word: self.numbered(word) for word in words}
        by_length = defaultdict(list)
        for word, letters in numbered.items():
            if letters:
                by_length[len(letters)].append(word)
        found: dict[str, list[str]] = {}
        for group in by_length.values():
            for start in range(0, len(group), _WORDS_A_BATCH):
                batch = group[start : start + _WORDS_A_BATCH]
                guesses = self._guess([numbered[word] for word in batch], max(_BEAM, variants))
                found.update(zip(batch, guesses, strict=True))
        return {word: found[word][:variants] for word in numbered if found.get(word)}

    def remembering(self, words: Sequence[str]) -> dict[str, list[str]]:
        """The same, guessing only at words that it has not met lately."""
        known = self._remembered if len(self._remembered) < _MOST_REMEMBERED else {}
        if new := [word for word in words if word not in known]:
            known.update({word: [] for word in new} | self(new))
        self._remembered = known
        return {word: known[word] for word in words if known[word]}

    def _guess(self, letters: list[list[int]], beam: int) -> list[list[str]]:
        with torch.device("cpu"), torch.autocast("cpu", enabled=False):
            outputs, scores = beam_search(self.network, torch.tensor(letters), beam)
        scores = scores.where((outputs != BLANK).any(-1), -math.inf)
        likely = scores > scores.amax(1, keepdim=True) + math.log(_LEAST_SHARE)
        return [
            [" ".join(self.phones[n - 1] for n in row if n != BLANK) for row in rows[kept].tolist()]
            for rows, kept in zip(outputs, likely, strict=True)
        ]
