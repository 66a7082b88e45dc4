"""Words that sound nearly like another, from which near misses are made."""

import random
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist


class NearWords:
    """Of ``words``, which are those that people say, and not the dictionary's rare names."""

    def __init__(self, lexicon: Mapping[str, Sequence[str]], words: Iterable[str]) -> None:
        self.lexicon = lexicon
        self.words = sorted({word for word in words if word in lexicon})
        self._phones = [self.phones(word) for word in self.words]

    def phones(self, word: str) -> list[str]:
        return self.lexicon[word][0].split()

    def draw(self, word: str, count: int, distance: int, draw: random.Random) -> list[str]:
        """Words at least ``distance`` phones from each way to say ``word``, and no further than
        it takes to find ``count`` of them.
        """
        ways = [way.split() for way in self.lexicon[word]]
        distances = cdist(ways, self._phones, scorer=Levenshtein.distance).min(0)
        (far_enough,) = np.nonzero(distances >= distance)
        reach = np.partition(distances[far_enough], 2 * count)[2 * count]
        near = [self.words[index] for index in far_enough[distances[far_enough] <= reach]]
        distinct = [other for other in near if not {*self.lexicon[other]} & {*self.lexicon[word]}]
        return draw.sample(distinct, min(count, len(distinct)))
