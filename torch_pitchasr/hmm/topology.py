"""The units that graphs are made of: whole words, silence and the short pause."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

SILENCE = "<sil>"
PAUSE = "<sp>"
SILENCE_STATES = 3
"""They come first, in the models that we train."""


class Unit(NamedTuple):
    name: str
    states: tuple[int, ...]
    """Indices of its output distributions. Units that name the same state are tied."""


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


def initial_transitions(units: Sequence[Unit]) -> Tensor:
    """Log probabilities ``(units, size, size)``, from row to column.

    Index 0 is a unit's entry, ``1..n`` are its states and ``n + 1`` is its exit. Words run left to
    right. Silence may also skip or return over its middle state, and the pause may be skipped.
    """
    size = max(len(unit.states) for unit in units) + 2
    odds = torch.zeros(len(units), size, size)
    for table, unit in zip(odds, units, strict=True):
        last = len(unit.states)
        table[0, 1] = 1
        for state in range(1, last + 1):
            table[state, state], table[state, state + 1] = 0.6, 0.4
        if unit.name == SILENCE:
            table[1, last] = table[last, 1] = 0.2
        elif unit.name == PAUSE:
            table[0, last + 1] = 1
    return (odds / odds.sum(-1, keepdim=True).clamp_min(1e-9)).log()
