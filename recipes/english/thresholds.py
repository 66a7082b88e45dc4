"""The default threshold, and where on its scale spotted phrases lie."""

import math
from collections.abc import Sequence

import numpy as np
import torch

import torch_pitchasr as pa
from recipes.broad.pool import RATE

_COST_OF_A_MISS = 3
"""Beside accepting what the grammar lacks, which people say less often than what it has."""
_ALARMS_AN_HOUR = 0.25
"""For a phrase, on average. Some phrases have several times as many."""


def best_threshold(right: np.ndarray, wrong: np.ndarray) -> tuple[float, float]:
    """The least cost over these scores of readings, and the threshold that has it."""
    missed = np.arange(len(right)) / len(right)
    accepted = 1 - np.searchsorted(np.sort(wrong), np.sort(right)) / len(wrong)
    return min(zip(_COST_OF_A_MISS * missed + accepted, np.sort(right).tolist(), strict=True))


@torch.no_grad()
def quieten_spotting(model: pa.Recognizer, phrases: Sequence[str], talk: Sequence[pa.Clip]) -> None:
    """A wake word is far rarer in other talk than it was among the verifier's readings."""
    spotting = model.with_grammar(phrases, spot=True, threshold=0.0)
    alarms = [
        phrase.confidence
        for clip in talk
        for phrase in spotting.phrases(clip.waveform, n_best=1)[0]
        if phrase.text not in " ".join(clip.words)
    ]
    hours = sum(len(clip.waveform) for clip in talk) / RATE / 3600
    least = sorted(alarms, reverse=True)[math.ceil(_ALARMS_AN_HOUR * hours * len(phrases))]
    odds = torch.tensor([model.decoder.rejection_threshold, least]).logit()
    model.hmm.verifier.network.calibration[1, :, 1] += odds[0] - odds[1]
