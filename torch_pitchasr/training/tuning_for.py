"""A front end fitted to someone's recogniser, which stays as it is."""

import copy
import dataclasses
import logging
import random
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.corpus.clips import clips_and_texts
from torch_pitchasr.corpus.reading import Reading
from torch_pitchasr.data.clips import Clip, hold_out
from torch_pitchasr.data.noises import load_noises
from torch_pitchasr.data.shards import choose_device
from torch_pitchasr.dsp.gradients import set_tunable, tunable_settings
from torch_pitchasr.dsp.submodule import evaluating
from torch_pitchasr.evaluation.protocol import score
from torch_pitchasr.evaluation.results import Condition, Estimate, Results
from torch_pitchasr.io.modules import as_module
from torch_pitchasr.training.examples import Fingerprint
from torch_pitchasr.training.frontend_tuning import FrontendTuning
from torch_pitchasr.training.frozen_models import frozen_model
from torch_pitchasr.training.lessons import Example, Lessons
from torch_pitchasr.training.trainer import SeededBatches, fit

logger = logging.getLogger("torch_pitchasr")

_STAGES = {"thresholds": 0.15, "network": 0.85}
"""Each with its share of the steps."""
_STEPS_A_CHECK, _LEARNING_RATE = 40, 0.05
_MOST_HELD_OUT = 600
"""Seconds."""


class TuningReport(NamedTuple):
    """Word errors in per cent, on what was held out."""

    before: float
    after: float
    gain: Estimate
    words: int
    kept: str
    """The last stage that did no harm: ``network``, ``thresholds`` or ``nothing``."""
    failures: Sequence[str] = ()
    """For each input that was skipped, its name and the cause."""

    def __str__(self) -> str:
        return (
            f"errors on {self.words} held-out words: {self.before:.1f} % -> {self.after:.1f} %, "
            f"a gain of {self.gain}{', within chance' * (self.gain.low <= 0)}; kept: {self.kept}"
        )


def tune_for(
    model: Any,
    inputs: Any,
    noises: Mapping[str, Tensor] | Sequence[Tensor] | str | Path | None = None,
    *,
    front: Any = None,
    snrs: Sequence[float] = (-5.0, 15.0),
    steps: int = 400,
    language: str | None = None,
    dev: Any = None,
    reading: Reading | None = None,
    device: str | torch.device = "auto",
    checkpoint_dir: str | Path | None = None,
    progress: bool = False,
) -> Any:
    """A front end for Whisper, or an enhancer for a CTC model, whose ``tuning`` is the report.

    It makes no more errors on the held-out speech than the one that it started from.

    Args:
        model: Its name on the Hugging Face hub, its folder, or the model itself.
        inputs: Transcribed recordings as the model will meet them. With ``noises``, clean speech,
            which needs no transcripts.
        noises: A file, a folder, or tensors at the model's rate.
        front: What to start from, in place of the default.
        snrs: The least and the greatest at which the noises are added.
        language: Whisper's code for it. By default Whisper tells it from the first recording.
        dev: Speech to hold out, in place of a fifth of the speakers of ``inputs``.
    """
    from torch_pitchasr.huggingface import default_front, fitting

    if steps < 1 or len(snrs) != 2 or not snrs[0] <= snrs[1]:
        raise ValueError("steps are at least 1, and snrs are the least and the greatest")
    frozen, device = frozen_model(model, language), choose_device(device)
    given = default_front(frozen.extractor) if front is None else as_module(front)
    tuned = copy.deepcopy(fitting(given, frozen.extractor)).to(device)
    rate, home = tuned.sample_rate, next(frozen.parameters()).device
    if isinstance(noises, str | Path):
        noises = load_noises(noises, rate)
    sounds = list(noises.values() if isinstance(noises, Mapping) else noises or ())
    clips = _Clips(rate, reading, frozen.longest_seconds, needs_texts=not sounds)
    taught = clips.read(inputs)
    taught, held = (taught, clips.read(dev)) if dev is not None else hold_out(taught)
    try:
        with evaluating(frozen.to(device)):
            lessons = Lessons(frozen, tuned, clips.texts, sounds, snrs)
            tuned = _tuned(
                tuned, lessons, taught, _first(held, rate), steps, checkpoint_dir, progress
            )
    finally:
        frozen.to(home)
    tuned.tuning = tuned.tuning._replace(failures=clips.failures)
    return tuned


@dataclasses.dataclass
class _Clips:
    rate: int
    reading: Reading | None
    longest: float
    needs_texts: bool
    texts: dict[str, str] = dataclasses.field(default_factory=dict)
    failures: list[str] = dataclasses.field(default_factory=list)

    def skip(self, cause: object) -> None:
        self.failures.append(str(cause))
        logger.warning("skipped %s", cause)

    def read(self, inputs: Any) -> list[Clip]:
        """A long recording without a transcript is cut up, and one with a transcript cannot be."""
        kept, size = list[Clip](), round(self.longest * self.rate)
        for clip, text in clips_and_texts(
            inputs, self.rate, self.reading, self.needs_texts, self.skip
        ):
            name = f"{len(kept)} {len(self.texts)} {clip.id}"
            if len(clip.waveform) > size and self.needs_texts:
                self.skip(f"{clip.id}: over {self.longest:g} s; cut it up first")
            elif len(clip.waveform) > size:
                parts = clip.waveform.chunk(-(-3 * len(clip.waveform) // size))
                kept += [Clip(f"{name} {n}", x, (), clip.speaker) for n, x in enumerate(parts)]
            elif clip.waveform.any():
                kept.append(clip._replace(id=name))
                self.texts |= {} if text is None else {name: text}
        if not kept:
            raise ValueError("there is no recording to tune on")
        return kept


def _first(clips: list[Clip], rate: int) -> list[Clip]:
    shuffled = random.Random(0).sample(clips, len(clips))
    ends = torch.tensor([len(clip.waveform) for clip in shuffled]).cumsum(0)
    return shuffled[: max(1, int((ends <= _MOST_HELD_OUT * rate).sum()))]


def _tuned(
    front: Any,
    lessons: Lessons,
    taught: list[Clip],
    held: list[Clip],
    steps: int,
    checkpoint_dir: str | Path | None,
    progress: bool,
) -> Any:
    examples, held_out = lessons.examples(taught), lessons.held_out(held)
    best, first = copy.deepcopy(front), _results(lessons, front, held_out)
    least, kept = first, "nothing"
    run = Fingerprint(steps, lessons.model.name, lessons.fingerprint, *(e.target for e in examples))
    for clip in taught + held:
        run.add(clip)
    for stage, share in _STAGES.items():
        module = FrontendTuning(
            front,
            lessons.model,
            lessons.loss,
            _LEARNING_RATE,
            per_channel=True,
            networks=stage == "network",
        )
        checks = max(1, round(share * steps / _STEPS_A_CHECK))
        batches = SeededBatches(
            lambda draw: lessons.batch(examples, draw),
            max(1, round(share * steps / checks)),
            module,
        )
        folder = checkpoint_dir and Path(checkpoint_dir) / f"{stage}-{str(run)[:8]}"
        judged = lessons.batches(held_out)
        fit(
            module, batches, checks, lessons.device, folder, progress, judged, gradient_clip_val=1.0
        )
        found = _results(lessons, front.to(lessons.device), held_out)
        if found.accuracy().value >= least.accuracy().value:
            best, least, kept = copy.deepcopy(front), found, stage
    for path, value in tunable_settings(best).items():
        set_tunable(best, path, value, learnable=False)
    before, after = (100 - results.accuracy().value for results in (first, least))
    words = sum(len(example.words) for example in held_out)
    best.tuning = TuningReport(before, after, least.gain_over(first), words, kept)
    return best.requires_grad_(False).eval().cpu()


def _results(lessons: Lessons, front: Any, examples: Sequence[Example]) -> Results:
    """Each utterance is resampled on its own for the interval, since there may be one speaker."""
    heard = [lessons.words_in(front, example.waveform) for example in examples]
    said = [Clip(str(n), e.waveform, tuple(e.words), str(n)) for n, e in enumerate(examples)]
    return score([(Condition(), said, heard)])
