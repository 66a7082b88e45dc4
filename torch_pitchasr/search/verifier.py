"""Whether a phrase was said: a network looks for the one phone or gap that does not fit.

A mean over a phrase hides one wrong word, and the worst phone alone is often only an accent. The
network hears what was in each phone's place, beside its neighbours and the rest of the phrase.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr.search.paths import Spoken

_WIDTH, _LAYERS = 64, 3
_MEASURES, _MARKS = 11, 4
_LEAST_POSTERIOR, _USUAL_NATS = 1e-5, 4.0
_FRAMES_BESIDE = 35
"""Before and after the phrase, in which speech may belong to it."""
GAP = -1


class Tokens(NamedTuple):
    """A phrase's units and the gaps around its words, in order. A batch has a dimension more."""

    cues: Tensor
    units: Tensor
    words: Tensor
    """The number of each one's word, or ``GAP``. Padding has less."""


def tokens_of(words: Sequence[Spoken], posteriors: np.ndarray, spotted: bool) -> Tokens:
    """From ``(frames, units + 1)``. A word that takes any speech counts as a pause."""
    silence, posteriors = posteriors.shape[1] - 1, posteriors.copy()
    for word in (word for word in words if word.is_any_speech):
        posteriors[slice(*word.frames)] = np.arange(silence + 1) == silence
    first = reached = max(0, words[0].frames[0] - _FRAMES_BESIDE)
    stop, rows = min(len(posteriors), words[-1].frames[1] + _FRAMES_BESIDE), []
    for number, word in enumerate(words):
        for unit, start, end in () if word.is_any_speech else word.spans:
            rows += [(silence, reached, GAP)] * (reached < start) + [(unit, start, number)]
            reached = end
    rows += [(silence, reached, GAP)] * (reached < stop)
    units, starts, numbers = np.array(rows).T
    place = np.arange(len(rows))
    starts_a_word = np.diff(numbers, prepend=GAP) != 0
    marks = starts_a_word, place == 0, place == place[-1], np.full(len(rows), spotted)
    cues = np.column_stack([_measures(posteriors[first:stop], units, starts - first), *marks])
    return Tokens(*map(torch.from_numpy, (cues.astype(np.float32), units, numbers)))


def _measures(posteriors: np.ndarray, units: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Of the frames from each start to the next: what was heard, and how its own unit fared."""
    sizes = np.diff(starts, append=len(posteriors))
    frames, wanted = np.arange(len(posteriors)), units.repeat(sizes)
    own, best = posteriors[frames, wanted], posteriors.max(1)
    cost, doubt = (-np.log(p + _LEAST_POSTERIOR) / _USUAL_NATS for p in (own, best))
    lateness = (frames - starts.repeat(sizes) + 0.5) / sizes.repeat(sizes)
    other_speech = (1 - posteriors[:, -1] - own * (wanted < posteriors.shape[1] - 1)).clip(0)
    changes = np.diff(posteriors.argmax(1), prepend=-1) != 0

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, dtype=np.float32)

    means = (total(v) / sizes for v in (cost, doubt, cost * lateness, cost * (1 - lateness)))
    totals = (np.log1p(total(v)) for v in (cost, other_speech, other_speech * best**2, changes))
    extremes = (pick.reduceat(cost, starts) for pick in (np.minimum, np.maximum))
    heard = np.sqrt(total(posteriors) / sizes[:, None])
    return np.column_stack([heard, *means, *totals, *extremes, np.log(sizes / 8)])


class VerifyingNetwork(nn.Module):
    """The log odds of the phrase and then of each word, ``(batch, 1 + words)``."""

    calibration: Tensor

    def __init__(self, n_units: int) -> None:
        super().__init__()
        self.cues = nn.Linear(n_units + 1 + _MEASURES + _MARKS, _WIDTH)
        self.units = nn.Embedding(n_units + 1, _WIDTH)
        self.neighbours = nn.ModuleList(nn.Linear(3 * _WIDTH, _WIDTH) for _ in range(_LAYERS))
        self.overall = nn.Linear(_WIDTH, _WIDTH)
        self.faults = nn.Linear(_WIDTH, 2)
        self.register_buffer("calibration", torch.tensor([1.0, 0.0]).repeat(2, 2, 1))
        """A factor and an offset, for a phrase and for a word, standing apart and when spotted."""
        nn.init.normal_(self.units.weight, std=0.3)

    def forward(self, tokens: Tokens) -> Tensor:
        valid = (tokens.words >= GAP)[..., None]
        hidden = (self.cues(tokens.cues) + self.units(tokens.units)).relu() * valid
        for depth, layer in enumerate(self.neighbours):
            threes = nn.functional.pad(hidden, (0, 0, 1, 1)).unfold(1, 3, 1).flatten(2)
            step = layer(threes)
            if depth == 1:
                step = step + self.overall(hidden.sum(1) / valid.sum(1))[:, None]
            hidden = (hidden + step.relu()) * valid
        in_phrase, in_word = self.faults(hidden).masked_fill(~valid, -1e4).unbind(-1)
        numbers = torch.arange(int(tokens.words.max()) + 1)[:, None]
        by_word = in_word[:, None].masked_fill(tokens.words[:, None] != numbers, -1e4)
        # The odds of a fault anywhere are about the sum of those at each place.
        return -torch.cat([in_phrase.logsumexp(-1, keepdim=True), by_word.logsumexp(-1)], 1)


class Verifier:
    """It runs on the CPU, where the words are read."""

    def __init__(self, n_units: int) -> None:
        with torch.random.fork_rng([]), torch.device("cpu"):
            self.network = VerifyingNetwork(n_units).float().eval()

    def __deepcopy__(self, _memo: Any) -> "Verifier":
        """It never changes, so copies of a recogniser share it."""
        return self

    @torch.no_grad()
    def __call__(
        self, words: list[Spoken], posteriors: np.ndarray, spotted: bool
    ) -> tuple[list[Spoken], float]:
        """The words with their confidences, and the phrase's. Any speech keeps the one it has."""
        if all(word.is_any_speech for word in words):
            return words, 1.0
        tokens = tokens_of(words, posteriors, spotted)
        with torch.device("cpu"), torch.autocast("cpu", enabled=False):
            (odds,) = self.network(Tokens(*(part[None] for part in tokens)))
            factor, offset = self.network.calibration[int(spotted), [0] + [1] * len(odds[1:])].T
            phrase, *each = (factor * odds + offset).double().sigmoid().tolist()
        judged = [
            word if word.is_any_speech else word._replace(confidence=each[number])
            for number, word in enumerate(words)
        ]
        return judged, phrase
