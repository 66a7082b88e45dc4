"""Fitting a recogniser to a user's own speech, by gradient, in levels."""

import copy
import logging
import math
import random
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from torch_pitchasr.corpus.clips import as_clips
from torch_pitchasr.data.clips import Clip, clip_batches, hold_out
from torch_pitchasr.data.shards import own_share, rank, world_size
from torch_pitchasr.dsp.gradients import set_tunable, tunable_settings
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.evaluation.protocol import evaluate
from torch_pitchasr.evaluation.results import Estimate, error_counts
from torch_pitchasr.frontends.description import setting_at
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.io.weights import checksum
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.adjustments import open_settings
from torch_pitchasr.training.examples import Fingerprint, trainable
from torch_pitchasr.training.remixing import Remixer
from torch_pitchasr.training.threshold_tuning import (
    LEVELS,
    HeldOutTuning,
    ThresholdTuning,
    TuningBatch,
)
from torch_pitchasr.training.trainer import SeededBatches, fit

__all__ = ["ThresholdTuning", "TuningBatch", "TuningReport", "tune"]

logger = logging.getLogger("torch_pitchasr")

_BATCH_SECONDS = 20
_SECONDS_FOR_LEVEL = {"thresholds": 0, "channel": 30, "model": 90}
_MOST_COMPETING_NODES = 20_000


class TuningReport(NamedTuple):
    """Accuracies are on the held-out utterances, with intervals from resampling them."""

    level: str
    step: int
    """The update that was kept. With 0, the model is as it was."""
    held_out: int
    before: Estimate
    after: Estimate
    gain: Estimate
    settings: dict[str, tuple[np.ndarray, np.ndarray]]
    """Each that was tuned, before and after."""

    @property
    def within_chance(self) -> bool:
        return self.gain.low <= 0

    def plot(self, path: str | Path) -> None:
        from torch_pitchasr.evaluation.plots import save_figure, settings_figure

        save_figure(settings_figure(self.settings), path)


def tune(
    recognizer: Recognizer,
    clips: Sequence[Clip],
    *,
    per_channel: bool = False,
    steps: int = 150,
    learning_rate: float = 0.1,
    seed: int = 0,
    device: str | torch.device = "cpu",
    checkpoint_dir: str | Path | None = None,
    progress: bool = False,
    level: str = "auto",
    dev: Sequence[Clip] | None = None,
) -> Recognizer:
    """A copy of ``recognizer`` fitted to ``clips``, which is no worse on those that were held out.

    Its ``tuning`` is a :class:`TuningReport`.

    Args:
        clips: Speech at the recogniser's sample rate, with transcripts and nothing else. Sounds
            that should give no words have an empty one.
        per_channel: Give each channel its own mask threshold, slope and tunnel bias.
        steps: The least number of updates, on 20 s of audio each. It is rounded up to the length
            of whole passes.
        level: ``thresholds`` moves the front end's thresholds and slopes. ``channel`` adds its
            channels' gains, a frequency warp, the stream weights, the word penalty and the
            rejection threshold. ``model`` also adapts the mixtures and the networks, on copies of
            the clips at other speeds and in more of their own noise. ``auto`` takes the second
            from 30 s of speech, and the third from 90 s.
        dev: The clips to hold out. The default is a fifth of the speakers, or of one speaker's.
    """
    if steps < 1 or not learning_rate > 0:
        raise ValueError("steps and the learning rate must be positive")
    if level not in (*LEVELS, "auto"):
        raise ValueError(f"unknown level {level!r}; choose from auto, {', '.join(LEVELS)}")
    clips = _usable(clips, recognizer)
    clips, held = (clips, _usable(dev, recognizer)) if dev else _split(clips)
    seconds = sum(len(clip.waveform) for clip in clips) / recognizer.sample_rate
    start = _with_competitors(copy.deepcopy(recognizer).to(device), [*clips, *held])
    learner = copy.deepcopy(start)
    if level == "auto":
        open_settings(learner.frontend, per_channel, with_channel=False)
        has_thresholds = any(p.requires_grad for p in learner.frontend.parameters())
        level = [name for name, least in _SECONDS_FOR_LEVEL.items() if seconds >= least][-1]
        level = "channel" if level == "thresholds" and not has_thresholds else level
    open_settings(learner.frontend, per_channel, with_channel=level != "thresholds")

    groups = clip_batches(clips, recognizer.sample_rate, _BATCH_SECONDS)
    random.Random(seed).shuffle(groups)
    # Every process must take the same number of steps, so a few batches may count twice.
    groups += [groups[i % len(groups)] for i in range(-len(groups) % world_size())]
    groups = list(own_share(groups))
    judged = [
        _batch(g, learner) for g in clip_batches(held, recognizer.sample_rate, 3 * _BATCH_SECONDS)
    ]
    epochs = math.ceil(steps / len(groups))
    recipe = learner.frontend.describe(), checksum(learner.state_dict(), {}), steps, learning_rate
    digest = Fingerprint(*recipe, seed, level)
    list(map(digest.add, [*clips, *held]))
    module = HeldOutTuning(learner, level, judged, epochs * len(groups), learning_rate, str(digest))
    if level == "model":
        remixed = partial(_remixed_batch, groups, Remixer(clips, start), start, seed)
        batches: Any = SeededBatches(remixed, len(groups), module)
    else:
        batches = [_batch(group, learner) for group in groups]
    fit(module, batches, epochs, device, checkpoint_dir, progress)
    opened = [
        p
        for p, value in tunable_settings(learner.frontend).items()
        if isinstance(value, nn.Parameter)
    ]
    tuned = _as_ordinary(module.finished().to(device), start)
    if tuned.reject and level != "thresholds":
        tuned.hmm.decoder.rejection_threshold = _rejection_threshold(tuned, clips)

    by_utterance = [clip._replace(speaker="") for clip in held]
    before, after, step = (
        evaluate(start, by_utterance),
        evaluate(tuned, by_utterance),
        module.best["step"],
    )
    if after.accuracy().value < before.accuracy().value:
        tuned, after, step = start, before, 0
    scores = before.accuracy(), after.accuracy(), after.gain_over(before)
    report = TuningReport(level, step, len(held), *scores, _changes(start, tuned, opened))
    if report.within_chance and rank() == 0:
        logger.warning(
            "the gain on %d held-out utterances, %s points, is within chance",
            len(held),
            report.gain,
        )
    tuned = tuned.replaced(grammar=recognizer.grammar).eval()
    tuned.tuning = report
    return tuned


def _usable(clips: Sequence[Clip], recognizer: Recognizer) -> list[Clip]:
    clips = as_clips(clips, recognizer.sample_rate)
    clips = [clip._replace(words=tuple(word.lower() for word in clip.words)) for clip in clips]
    recognizer.hmm.check_words({clip.id: clip.words for clip in clips})
    spell, vocabulary = recognizer.hmm.speller(), recognizer.hmm.vocabulary

    def least_frames(word: str) -> int:
        """Of a numeral or a note, nothing is known until it is laid out."""
        spellings = spell(word) if vocabulary.listed(word) else []
        return min((sum(len(states) for _, states in own) for own in spellings), default=1)

    kept = [clip for clip in clips if trainable(clip, recognizer.frontend, least_frames)]
    if not any(clip.words for clip in kept):
        raise ValueError("there is no transcribed utterance long enough to train on")
    return kept


def _split(clips: list[Clip]) -> tuple[list[Clip], list[Clip]]:
    """Both parts get speech, and sounds without words if there are two of those."""
    spoken, wordless = ([c for c in clips if bool(c.words) == has] for has in (True, False))
    if len(spoken) == 1:
        logger.warning("one utterance leaves none to hold out, so it is also judged on itself")
        return clips, clips
    kept, held = hold_out(spoken)
    return kept + [c for i, c in enumerate(wordless) if i % 5 != 1], held + wordless[1::5]


def _with_competitors(recognizer: Recognizer, clips: Sequence[Clip]) -> Recognizer:
    """Where the grammar is absent or too large to sum over, the clips' own words take its place."""
    lacking = recognizer.grammar is None and isinstance(recognizer.hmm, PhoneHMM)
    if lacking or recognizer.graph.states.shape[1] > _MOST_COMPETING_NODES:
        return recognizer.with_grammar(sorted({word for clip in clips for word in clip.words}))
    return recognizer


@torch.no_grad()
def _batch(clips: Sequence[Clip], recognizer: Recognizer) -> TuningBatch:
    """The pitch is tracked once, since no tuned setting changes it."""
    waveform, lengths = pad_batch([clip.waveform for clip in clips])
    front, words = recognizer.frontend, [clip.words for clip in clips]
    track = None
    if front.tracker is not None:
        track = front.complete(
            front.begin(waveform.to(recognizer.device), lengths), until="tracker"
        )["track"]
    transcripts = recognizer.hmm.transcript_graphs(words, recognizer.grammar)
    return TuningBatch(waveform, lengths, track, transcripts, words)


def _remixed_batch(
    groups: Sequence[Sequence[Clip]],
    remix: Remixer,
    recognizer: Recognizer,
    seed: int,
    draw: random.Random,
) -> TuningBatch:
    draw.seed(draw.getrandbits(32) + seed)
    return _batch([remix(clip, draw) for clip in draw.choice(groups)], recognizer)


def _as_ordinary(tuned: Recognizer, start: Recognizer) -> Recognizer:
    """With its settings as settings again, and with gradients where ``start`` has them."""
    values = tunable_settings(tuned.frontend)
    for path, first in tunable_settings(start.frontend).items():
        set_tunable(tuned.frontend, path, values[path], learnable=isinstance(first, nn.Parameter))
    tuned = tuned.with_frontend()
    for name, parameter in start.named_parameters():
        tuned.get_parameter(name).requires_grad_(parameter.requires_grad)
    return tuned


def _rejection_threshold(recognizer: Recognizer, clips: Sequence[Clip]) -> float:
    """Descends on the errors of a soft decision, and otherwise stays near its start."""
    listening, rows = recognizer.replaced(reject=False), []
    for batch in clip_batches(clips, recognizer.sample_rate, 3 * _BATCH_SECONDS):
        found = listening.phrases(*pad_batch([clip.waveform for clip in batch]), n_best=1)
        for clip, phrases in zip(batch, found, strict=True):
            if words := [word.word for phrase in phrases for word in phrase.words]:
                errors = sum(error_counts(clip.words, words)[1:])
                rows.append([min(p.confidence for p in phrases), errors - len(clip.words)])
    confidence, cost_of_keeping = torch.tensor(rows).reshape(-1, 2).T
    first = torch.tensor(recognizer.hmm.decoder.rejection_threshold).logit(1e-4)
    logit = first.clone().requires_grad_()
    optimizer = torch.optim.Adam([logit], 0.05)
    for _ in range(100):
        optimizer.zero_grad()
        kept = (2 * (confidence.logit(1e-6) - logit)).sigmoid()
        (
            (kept * cost_of_keeping).sum() / max(len(rows), 1) + 0.05 * (logit - first) ** 2
        ).backward()
        optimizer.step()
    return logit.sigmoid().item()


def _changes(
    start: Recognizer, tuned: Recognizer, paths: Sequence[str]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    old, new = (tunable_settings(model.frontend) for model in (start, tuned))
    changes = {
        setting_at(start.frontend, path): (
            old[path].detach().cpu().numpy(),
            new[path].detach().cpu().numpy(),
        )
        for path in paths
    }
    for name, read in {
        "stream weights": lambda hmm: [stream.weight for stream in hmm.streams],
        "word penalty": lambda hmm: hmm.decoder.word_penalty,
        "rejection threshold": lambda hmm: hmm.decoder.rejection_threshold,
    }.items():
        if not np.allclose(read(start.hmm), read(tuned.hmm)):
            changes[name] = np.array(read(start.hmm)), np.array(read(tuned.hmm))
    return changes
