"""The units of the models that we train: whole words or phones, silence and the short pause."""

from collections.abc import Mapping

from torch_pitchasr.search.hmm_topology import PAUSE, SILENCE, Unit

SILENCE_STATES = 3
"""They come first."""


def whole_word_units(states: Mapping[str, int]) -> list[Unit]:
    """Three states of silence, a pause tied to the middle one, each word with its ``states``."""
    units = [Unit(SILENCE, (0, 1, 2)), Unit(PAUSE, (1,))]
    first = SILENCE_STATES
    for word, count in states.items():
        if count < 2:
            raise ValueError(f"{word!r} needs at least two states, or its repetitions would merge")
        units.append(Unit(word, tuple(range(first, first + count))))
        first += count
    return units
