"""Stream weights, the word penalty and confidences, chosen on the dev tasks."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

import torch_pitchasr as pa
from recipes.english.readings import which_were_said
from recipes.english.tasks import Task
from torch_pitchasr.evaluation.results import error_counts
from torch_pitchasr.search.confidence import UNCALIBRATED, fit_calibration

MASKED_WEIGHTS, PENALTIES = (0.02, 0.04, 0.07, 0.1, 0.15), (0.0, 4.0, 8.0, 12.0, 18.0, 26.0)


class HeardTask:
    """A task whose audio has been through the front end."""

    @torch.no_grad()
    def __init__(self, model: pa.Recognizer, task: Task) -> None:
        self.model = model.with_grammar(grammar=task.grammar)
        self.n_words = sum(len(clip.words) for clip in task.inside)
        self.inside, self.outside = (
            [
                (batch, model.frontend(*pa.data.pad_batch([clip.waveform for clip in batch])))
                for batch in pa.data.clip_batches(clips, model.sample_rate, 40)
            ]
            for clips in (task.inside, task.outside)
        )

    @torch.no_grad()
    def errors(self, penalties: Sequence[float] | None = None) -> np.ndarray:
        """Word errors in per cent, under each of the penalties."""
        hmm, graph = self.model.hmm, self.model.graph
        own, counts = hmm.word_penalty, np.zeros((len(penalties or [0]), 4))
        for clips, out in self.inside:
            scores = self.model.scores(out, graph.uses(hmm.n_states))
            for row, hmm.word_penalty in zip(counts, penalties or [own], strict=True):
                for clip, found in zip(clips, hmm.decode(scores, out.lengths, graph), strict=True):
                    row += error_counts(clip.words, [segment.word for segment in found])
        hmm.word_penalty = own
        return 100 * counts[:, 1:].sum(1) / counts[:, 0]

    @torch.no_grad()
    def judged(self, batches: list[Any]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each clip that gave words: their evidence, and which of them were said."""
        return [
            (evidence, which_were_said(clip.words, [word.word for word in words]))
            for clips, out in batches
            for clip, (words, evidence) in zip(clips, self.model.search(out), strict=True)
            if words
        ]


def weigh(model: pa.Recognizer, *weights: float) -> None:
    model.hmm.streams = [
        s._replace(weight=w) for s, w in zip(model.hmm.streams, weights, strict=True)
    ]


def choose_weights(model: pa.Recognizer, bounded: Sequence[HeardTask], loop: HeardTask) -> None:
    """By the errors of all tasks together. The loop has its own penalty.

    Their relative changes would let chance in the task with the fewest errors decide.
    """
    model.hmm.repeat_penalty, choices = 0.0, []
    n_words = np.array([task.n_words for task in bounded])
    for weight in 0, *MASKED_WEIGHTS:
        weigh(model, weight, 1)
        errors = np.stack([task.errors(PENALTIES) for task in (*bounded, loop)])
        print(f"missing-data weight {weight}: errors {errors.min(1).round(1)}", flush=True)
        costs = n_words @ errors[:-1], loop.n_words * errors[-1]
        choices.append((sum(map(min, costs)), weight, *(PENALTIES[c.argmin()] for c in costs)))
    _, weight, model.hmm.word_penalty, in_loops = min(choices)
    model.hmm.repeat_penalty = in_loops - model.hmm.word_penalty
    weigh(model, weight, 1)
    print(f"chosen: weight {weight}, penalty {model.hmm.word_penalty}, in loops {in_loops}")


def calibrate(model: pa.Recognizer, tasks: Sequence[HeardTask]) -> None:
    """The confidences of words that no verifier judges, as in an alignment."""
    judged = [(task.judged(task.inside), task.judged(task.outside)) for task in tasks]
    evidence, right = map(
        np.concatenate, zip(*itertools.chain(*itertools.chain(*judged)), strict=True)
    )
    model.hmm.calibration = fit_calibration(evidence, right, UNCALIBRATED)
