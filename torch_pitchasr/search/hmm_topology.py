"""Words as chains of units with states and transitions, and optional silence between them."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.kernels.trellis import END, START
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.graphs import FIRST_TRANSITION, FREE, NOTHING, Draft, word_term
from torch_pitchasr.text.vocabulary import ANY_SPEECH

SILENCE = "<sil>"
PAUSE = "<sp>"

Spelling = Sequence[tuple[int, Sequence[int]]]
"""One way to say a word: the index of each of its units, and the states that it has there."""
Speller = Callable[[str], Sequence[Spelling]]


class Unit(NamedTuple):
    name: str
    states: tuple[int, ...]
    """Indices of its output distributions. Units that name the same state are tied."""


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
        if unit.name == SILENCE and last > 2:
            table[1, last] = table[last, 1] = 0.2
        elif unit.name == PAUSE:
            table[0, last + 1] = 1
    return (odds / odds.sum(-1, keepdim=True).clamp_min(1e-9)).log()


def units_of_states(units: Sequence[Unit], n_states: int) -> Tensor:
    """The unit that each state belongs to. Those of silence have the one past the last."""
    owners = [len(units)] * n_states
    for number, (name, states) in enumerate(units):
        for state in () if name in (SILENCE, PAUSE) else states:
            owners[state] = number
    return torch.tensor(owners)


class _Arcs(NamedTuple):
    """Of one unit, between the places of its states. Each ends with its term."""

    entries: list[tuple[int, int]]
    inner: list[tuple[int, int, int]]
    exits: list[tuple[int, int]]
    skip: int | None


class HMMTopology:
    """``units`` gives the columns of the scores that the states of each word or phone emit.

    A unit called ``<sil>`` may come before, between and after the words, and one called ``<sp>``
    after each. Neither is needed.

    Args:
        log_transitions: ``(units, size, size)`` from row to column, with a unit's entry at 0, its
            states at ``1..n`` and its exit at ``n + 1``. It may be a parameter. By default a state
            stays with 0.6 and goes on with 0.4.
        state_units: Where a state serves a unit in some contexts only: the unit of each column.

    >>> HMMTopology({"<sil>": [0], "yes": [1, 2, 3], "no": [4, 5]}).log_transitions.shape
    torch.Size([3, 5, 5])
    """

    def __init__(
        self,
        units: Mapping[str, Sequence[int]],
        log_transitions: Tensor | None = None,
        state_units: Tensor | None = None,
    ) -> None:
        self.units = [Unit(name, tuple(states)) for name, states in units.items()]
        if not self.units or not all(unit.states and min(unit.states) >= 0 for unit in self.units):
            raise ValueError("every unit needs at least one column of the scores")
        self.unit_names = list(units)
        self.numbers = {name: number for number, name in enumerate(units)}
        if log_transitions is None:
            log_transitions = initial_transitions(self.units)
        size = max(len(unit.states) for unit in self.units) + 2
        if log_transitions.dim() != 3 or len(log_transitions) != len(units):
            raise ValueError(f"log_transitions must be ({len(units)}, {size}, {size})")
        if state_units is None:
            n_states = 1 + max(max(unit.states) for unit in self.units)
            state_units = units_of_states(self.units, n_states)
        self.log_transitions, self.state_units = log_transitions, state_units

    def units_in(self, word: str) -> list[str]:
        """Without a lexicon, a word is a unit."""
        return [word]

    def spelling(self, units: Sequence[str]) -> Spelling:
        return [(self.numbers[name], self.units[self.numbers[name]].states) for name in units]

    @cached_property
    def _arcs(self) -> list[_Arcs]:
        allowed = self.log_transitions.detach().cpu().numpy() > -math.inf
        return [_arcs_of(allowed, n, len(unit.states)) for n, unit in enumerate(self.units)]

    def lay_out(self, network: Sequence[WordArc], spell: Speller) -> Draft:
        draft = Draft(network)
        departures: dict[int, int] = defaultdict(draft.null, {1: END})
        arrivals: dict[int, int] = defaultdict(draft.null)
        fillers = {n: self.spelling([n]) for n in self.unit_names if n in (SILENCE, PAUSE)}
        draft.arc(START, departures[0])
        if SILENCE in fillers:
            self._bridge(draft, START, fillers[SILENCE], departures[0])
        for arc in network:
            if arc.word is None:
                draft.arc(departures[arc.source], departures[arc.target], weight=arc.weight)
                continue
            if (said := arc.said or arc.word) == ANY_SPEECH:
                first, last = draft.any_speech(arc, len(self.state_units))
                draft.arc(departures[arc.source], first, word_term(arc), arc.weight)
                draft.arc(last, arrivals[arc.target])
                continue
            for spelling in spell(said):
                if arc.repeats and len(spelling) == len(spelling[0][1]) == 1:
                    raise ValueError(
                        f"{arc.word!r} needs two states, or its repetitions would merge"
                    )
                self._bridge(draft, departures[arc.source], spelling, arrivals[arc.target], arc)
        skip = self._arcs[self.numbers[PAUSE]].skip if PAUSE in fillers else FREE
        for state, arrival in arrivals.items():
            for filler in fillers.values():
                self._bridge(draft, arrival, filler, departures[state])
            if skip is not None:
                draft.arc(arrival, departures[state], skip)
        return draft

    def _bridge(
        self, draft: Draft, start: int, spelling: Spelling, end: int, word: WordArc | None = None
    ) -> None:
        """The units of ``spelling`` in a row, between two null nodes."""
        number, weight, exits = NOTHING, 0.0, [(start, FREE)]
        if word is not None:
            number, weight, exits = draft.word(word), word.weight, [(start, word_term(word))]
        for unit, states in spelling:
            first, own = draft.unit(unit, states, number), self._arcs[unit]
            draft.arcs += [
                (source, first + target, leaving, entering, weight)
                for source, leaving in exits
                for target, entering in own.entries
            ]
            draft.arcs += [(first + a, first + b, term, FREE, 0.0) for a, b, term in own.inner]
            exits, weight = [(first + node, term) for node, term in own.exits], 0.0
        for node, term in exits:
            draft.arc(node, end, term)


def _arcs_of(allowed: np.ndarray, unit: int, size: int) -> _Arcs:
    entries, inner, exits, skip = [], [], [], None
    for row, column in np.argwhere(allowed[unit]).tolist():
        term = FIRST_TRANSITION + int(np.ravel_multi_index((unit, row, column), allowed.shape))
        if row == 0 and column == size + 1:
            skip = term
        elif row == 0:
            entries.append((column - 1, term))
        elif column == size + 1:
            exits.append((row - 1, term))
        else:
            inner.append((row - 1, column - 1, term))
    return _Arcs(entries, inner, exits, skip)
