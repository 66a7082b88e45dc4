"""Stream weights, the word penalty, confidences and rejection, chosen on the dev tasks."""

import itertools
from collections.abc import Sequence
from typing import Any

import jiwer
import numpy as np
import torch

import torch_pitchasr as pa
from recipes.english.tasks import Task
from torch_pitchasr.evaluation.results import error_counts
from torch_pitchasr.search.confidence import UNCALIBRATED, confidences, fit_calibration

MASKED_WEIGHTS, PENALTIES = (0.02, 0.04, 0.07, 0.1, 0.15), (0.0, 4.0, 8.0, 12.0, 18.0, 26.0)


class HeardTask:
    """A task whose audio has been through the front end."""

    @torch.no_grad()
    def __init__(self, model: pa.Recognizer, task: Task) -> None:
        self.model = model.with_grammar(grammar=task.grammar)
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
            (evidence, _right(clip.words, [word.word for word in words]))
            for clips, out in batches
            for clip, (words, evidence) in zip(clips, self.model.search(out), strict=True)
            if words
        ]


def _right(said: Sequence[str], heard: Sequence[str]) -> np.ndarray:
    right = np.zeros(len(heard))
    for chunk in jiwer.process_words(" ".join(said) or "-", " ".join(heard)).alignments[0]:
        right[chunk.hyp_start_idx : chunk.hyp_end_idx] = chunk.type == "equal"
    return right


def weigh(model: pa.Recognizer, *weights: float) -> None:
    model.hmm.streams = [
        s._replace(weight=w) for s, w in zip(model.hmm.streams, weights, strict=True)
    ]


def choose_weights(model: pa.Recognizer, bounded: Sequence[HeardTask], loop: HeardTask) -> None:
    """By the mean of the logarithms of the tasks' error rates. The loop has its own penalty."""
    model.hmm.repeat_penalty, choices = 0.0, []
    for weight in 0, *MASKED_WEIGHTS:
        weigh(model, weight, 1)
        errors = np.stack([task.errors(PENALTIES) for task in (*bounded, loop)])
        print(f"missing-data weight {weight}: errors {errors.min(1).round(1)}", flush=True)
        costs = np.log(errors[:-1]).sum(0), np.log(errors[-1])
        choices.append((sum(map(min, costs)), weight, *(PENALTIES[c.argmin()] for c in costs)))
    _, weight, model.hmm.word_penalty, in_loops = min(choices[1:])
    model.hmm.repeat_penalty = in_loops - model.hmm.word_penalty
    weigh(model, weight, 1)


def calibrate(model: pa.Recognizer, tasks: Sequence[HeardTask]) -> None:
    """The threshold keeps as large a share of the first task's speech as it refuses of the rest."""
    judged = [(task.judged(task.inside), task.judged(task.outside)) for task in tasks]
    evidence, right = map(
        np.concatenate, zip(*itertools.chain(*itertools.chain(*judged)), strict=True)
    )
    model.hmm.calibration = fit_calibration(evidence, right, UNCALIBRATED)

    def kept(clips: list[tuple[np.ndarray, np.ndarray]], threshold: float) -> float:
        means = [np.mean(confidences(evidence, model.hmm.calibration)) for evidence, _ in clips]
        return float(np.mean(np.array(means) >= threshold))

    inside, outside = judged[0]
    threshold = max(
        np.arange(2, 90) / 100, key=lambda t: min(kept(inside, t), 1 - kept(outside, t))
    )
    model.hmm.rejection_threshold = float(threshold)
    shares = [f"{kept(a, threshold):.0%} and {kept(b, threshold):.0%}" for a, b in judged]
    print(f"at {threshold}, kept inside and outside the grammars: {', '.join(shares)}")
