"""Where a recording surely follows its transcript, going by the units that are heard freely."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from torch_pitchasr.search.paths import Spoken

NO_UNIT = -1
_ENOUGH_UNITS = 40
"""About eleven words. A shorter phrase may recur in a text, and match in the wrong place."""
_SHORT_SKIP = 3
"""Tokens."""
_SHORTEST_UNIT = 0.02
"""Seconds."""
_GRAM, _MOST_OCCURRENCES = 4, 50


def unit_onsets(posteriors: np.ndarray, frames_per_second: float) -> np.ndarray:
    """For each frame, the unit that starts there and is the best for a while, or ``NO_UNIT``."""
    best_units, silence = posteriors.argmax(-1), posteriors.shape[-1] - 1
    least_frames = max(1, round(_SHORTEST_UNIT * frames_per_second))
    starts = np.flatnonzero(np.diff(best_units, prepend=NO_UNIT))
    lasting = starts[np.diff(starts, append=len(best_units)) >= least_frames]
    lasting = lasting[best_units[lasting] != silence]
    onsets = np.full(len(best_units), NO_UNIT)
    onsets[lasting] = best_units[lasting]
    return onsets


def anchored(
    words: Sequence[Spoken], onsets: np.ndarray, is_lost: bool, n_tokens: int | None
) -> list[Spoken]:
    """The words of a path that did not match by chance.

    Speech without text and a long skip each raise doubt, which the words that follow have to
    outweigh. Words that are still in doubt at the next long skip stand only if they explain most
    of the speech around them. ``n_tokens`` is None if the path goes on past these frames, and one
    that ``is_lost`` starts as after a long skip.
    """
    heard = np.concatenate([[0], np.cumsum(onsets != NO_UNIT)])
    most_doubt = min(_ENOUGH_UNITS, heard[-1] // 2)
    kept: list[Spoken] = []
    doubted: list[Spoken] = []

    def explain_most(until: int) -> bool:
        explained = sum(heard[word.frames[1]] - heard[word.frames[0]] for word in doubted)
        return bool(2 * explained > heard[until] - heard[kept[-1].frames[1] if kept else 0])

    doubt, place, frame = most_doubt * is_lost, -1, 0
    for word in words:
        start, end = word.frames
        if word.arc.place - place > 1 + _SHORT_SKIP:
            kept += doubted * explain_most(start)
            doubted, doubt, is_lost = [], most_doubt, True
        doubt = min(doubt + heard[start] - heard[frame], most_doubt)
        doubt, place, frame = max(doubt - (heard[end] - heard[start]), 0), word.arc.place, end
        doubted.append(word)
        if doubt == 0:
            kept, doubted, is_lost = kept + doubted, [], False
    if n_tokens is None:
        return kept
    is_lost |= n_tokens - place > 1 + _SHORT_SKIP
    return kept + doubted * (not is_lost or explain_most(len(onsets)))


class TextIndex:
    """Finds the part of a long text that some units come from, by the runs that they share."""

    def __init__(self, spellings: Iterable[Sequence[int]]) -> None:
        """``spellings`` has the units of each token."""
        pairs = [(unit, place) for place, units in enumerate(spellings) for unit in units]
        units = [unit for unit, _ in pairs]
        self.places: dict[tuple[int, ...], list[int]] = defaultdict(list)
        for gram, (_, place) in zip(_grams(units), pairs, strict=False):
            self.places[gram].append(place)

    def best_start(self, onsets: np.ndarray, first: int, size: int) -> int | None:
        """Of the ``size`` tokens, from ``first`` on, whose middle half shares the most."""
        found = (self.places.get(gram, ()) for gram in _grams(onsets[onsets != NO_UNIT].tolist()))
        rare = [places for places in found if len(places) <= _MOST_OCCURRENCES]
        votes = sorted((p, 1 / len(places)) for places in rare for p in places if p >= first)
        if not votes:
            return None
        places, weights = np.array(votes).T
        totals = np.concatenate([[0], weights.cumsum()])
        best = (totals[np.searchsorted(places, places + size // 2)] - totals[:-1]).argmax()
        return max(first, int(places[best]) - size // 4)


def _grams(units: list[int]) -> Iterable[tuple[int, ...]]:
    return zip(*(units[offset:] for offset in range(_GRAM)), strict=False)
