"""How likely each recognised word is to have been said."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.search.paths import Spoken

EVIDENCE = ("units", "worst unit", "frames", "others", "unexplained", "length", "bias")
"""What a calibration weighs. The first four are mean log posteriors; ``others`` is of all words."""
UNCALIBRATED = (1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 3.0)
_LEAST_POSTERIOR = 1e-4
_USUAL_FRAMES = 30
"""Of a word."""
_FRAMES_OF_A_SYLLABLE = 10
_LEAST_CURVATURE = 0.02
"""It keeps a Newton step short where every word is already certain."""


def unit_posteriors(log_likelihoods: Tensor, state_units: Tensor, n_units: int) -> Tensor:
    """Of each unit and then of silence, for each frame on its own and free of any grammar."""
    posteriors = log_likelihoods[..., : len(state_units)].softmax(-1)
    return posteriors.new_zeros(*posteriors.shape[:2], n_units + 1).index_add_(
        2, state_units, posteriors
    )


def word_evidence(posteriors: np.ndarray, words: Sequence[Spoken]) -> np.ndarray:
    """``(words, EVIDENCE)``, from one item's ``(frames, units)``.

    A word that the grammar forced onto other sounds has units that the frames do not support, and
    often speech beside it that it leaves to silence. A word that takes any speech needs only a
    syllable of it.
    """
    logs, spoken = np.log(posteriors + _LEAST_POSTERIOR), np.zeros(len(posteriors), bool)
    rows = []
    for word in words:
        sizes = np.array([end - start for _, start, end in word.spans])
        spoken[slice(*word.frames)] = True
        if word.is_any_speech:
            rows.append(
                [_speech_support(posteriors[slice(*word.frames), -1])] * 3 + [_USUAL_FRAMES]
            )
            continue
        sums = np.array([logs[start:end, unit].sum() for unit, start, end in word.spans])
        rows.append(
            [(sums / sizes).mean(), (sums / sizes).min(), sums.sum() / sizes.sum(), sizes.sum()]
        )
    units, worst, frames, sizes = np.reshape(rows, (-1, 4)).T
    left = (1 - posteriors[~spoken, -1]).sum()
    shared = units @ sizes / max(sizes.sum(), 1), left / (left + sizes.sum() + 1e-9)
    return np.stack(
        np.broadcast_arrays(units, worst, frames, *shared, np.log(sizes / _USUAL_FRAMES), 1.0), 1
    )


def _speech_support(silence: np.ndarray) -> float:
    most_speech = 1 - np.sort(silence)[:_FRAMES_OF_A_SYLLABLE].clip(0, 1)
    return float(np.log(most_speech.sum() / _FRAMES_OF_A_SYLLABLE + _LEAST_POSTERIOR))


def confidences(evidence: np.ndarray, calibration: Sequence[float]) -> list[float]:
    return torch.from_numpy(evidence @ np.array(calibration)).sigmoid().tolist()


def fit_calibration(
    evidence: np.ndarray, right: np.ndarray, start: Sequence[float]
) -> tuple[float, ...]:
    """Logistic regression by Newton's method, held near ``start`` where the words are few."""
    weights = prior = np.array(start)
    for _ in range(30):
        expected = np.array(confidences(evidence, weights.tolist()))
        curvature = (
            evidence.T * (expected * (1 - expected) + _LEAST_CURVATURE)
        ) @ evidence + np.eye(len(prior))
        weights = weights + np.linalg.solve(
            curvature, evidence.T @ (right - expected) - (weights - prior)
        )
    return tuple(weights.tolist())
