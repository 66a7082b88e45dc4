"""Which contexts of a phone share a state: decision trees, with questions found in the data."""

import heapq
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.hmm.phones import EDGE, STATES_PER_PHONE
from torch_pitchasr.hmm.topology import SILENCE_STATES

_FIRST_PHONE = 2


class _Leaf(NamedTuple):
    phone: int
    position: int
    contexts: np.ndarray
    """``(left, right)``: true for the pairs of neighbours that lead here."""
    rows: np.ndarray
    """Those of them that were seen."""


def _log_likelihood(moments: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Of the frames under their own Gaussian. ``moments`` ends with a count, sums and squares."""
    count, (sums, squares) = moments[..., :1], np.split(moments[..., 1:], 2, -1)
    variance = squares / count.clip(1e-9) - (sums / count.clip(1e-9)) ** 2
    return -0.5 * count[..., 0] * np.log(np.maximum(variance, floor)).sum(-1)


def _questions(by_phone: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """``(questions, units)``: each phone alone, and each class met while merging the likest two.

    So no table of phonetic classes is needed, in any language.
    """
    groups = list(np.eye(len(by_phone), dtype=bool)[_FIRST_PHONE:])
    questions = [np.arange(len(by_phone)) == EDGE, *groups]
    while len(groups) > 2:
        moments = np.einsum("gp,pkm->gkm", np.array(groups), by_phone)
        alone = _log_likelihood(moments, floor).sum(-1)
        loss = alone[:, None] + alone - _log_likelihood(moments[:, None] + moments, floor).sum(-1)
        np.fill_diagonal(loss, np.inf)
        first, second = sorted(np.unravel_index(loss.argmin(), loss.shape))
        questions.append(groups.pop(second) | groups.pop(first))
        groups.append(questions[-1])
    return np.array(questions)


def tie_states(
    contexts: Tensor, moments: Tensor, n_units: int, n_states: int, least_frames: int = 100
) -> Tensor:
    """A ``PhoneHMM``'s ``tying`` with up to ``n_states``, each of at least so many frames.

    ``contexts`` are the places in that table that were seen, flattened. ``moments`` has a row for
    each: the count of its frames, their sum and the sum of their squares.
    """
    shape, seen = (n_units, n_units, n_units, STATES_PER_PHONE), moments.double().numpy()
    left, phones, right, positions = np.unravel_index(contexts.numpy(), shape)
    count, sums, squares = np.split(seen.sum(0), [1, 1 + seen.shape[1] // 2])
    floor = 0.01 * (squares / count - (sums / count) ** 2) + 1e-9
    by_phone = np.zeros((n_units, STATES_PER_PHONE, seen.shape[1]))
    np.add.at(by_phone, (phones, positions), seen)
    questions = _questions(by_phone, floor)

    def best_split(leaf: _Leaf) -> tuple[float, list[_Leaf]]:
        answers = np.concatenate([questions[:, left[leaf.rows]], questions[:, right[leaf.rows]]])
        total = seen[leaf.rows].sum(0)
        yes = answers @ seen[leaf.rows]
        gains = _log_likelihood(yes, floor) + _log_likelihood(total - yes, floor)
        gains[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < least_frames] = -np.inf
        on_right, question = divmod(best := int(gains.argmax()), len(questions))
        asked = np.expand_dims(questions[question], 1 - on_right)
        halves = [
            leaf._replace(
                contexts=leaf.contexts & (asked == answer), rows=leaf.rows[answers[best] == answer]
            )
            for answer in (True, False)
        ]
        return float(gains[best] - _log_likelihood(total, floor)), halves

    pending: list[tuple[float, int, _Leaf, list[_Leaf]]] = []

    def grow(leaf: _Leaf, order: int) -> None:
        gain, halves = best_split(leaf)
        heapq.heappush(pending, (-gain, order, leaf, halves))

    anything = np.ones((n_units, n_units), bool)
    for phone, position in np.ndindex(n_units - _FIRST_PHONE, STATES_PER_PHONE):
        rows = np.flatnonzero((phones == phone + _FIRST_PHONE) & (positions == position))
        grow(_Leaf(phone + _FIRST_PHONE, position, anything, rows), -len(pending))
    while len(pending) + SILENCE_STATES < n_states and pending[0][0] < 0:
        order = 2 * len(pending)
        for offset, half in enumerate(heapq.heappop(pending)[3]):
            grow(half, order + offset)
    tying = np.zeros(shape, np.int16)
    for state, (*_, leaf, _) in enumerate(sorted(pending, key=lambda e: e[2][:2]), SILENCE_STATES):
        tying[:, leaf.phone, :, leaf.position][leaf.contexts] = state
    return torch.from_numpy(tying)
