"""The Aurora-style protocol: every utterance in every noise at every SNR."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.corpus.clips import as_clips
from torch_pitchasr.data.clips import Clip, clip_batches
from torch_pitchasr.data.mixing import (
    active_power,
    level_ramp,
    noise_gain,
    noise_segment,
    unit_power,
)
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.evaluation.results import COUNTS, Condition, Results, error_counts
from torch_pitchasr.recognizer import Recognizer

SNRS = (20.0, 15.0, 10.0, 5.0, 0.0, -5.0)
_BATCH_SECONDS = 50


class Mixture(NamedTuple):
    """A batch in one condition. The speech and the noise are kept apart for oracles."""

    condition: Condition
    clips: list[Clip]
    speech: Tensor
    noise: Tensor
    lengths: Tensor

    @property
    def waveform(self) -> Tensor:
        return self.speech + self.noise


def mixtures(
    clips: Sequence[Clip],
    noises: Mapping[str, Tensor],
    snrs: Sequence[float],
    sample_rate: int,
    seed: int = 0,
    level_change: float = 0.0,
) -> Iterator[Mixture]:
    """Batches of the clean clips, and of each with each noise at each SNR.

    A clip's stretch of a noise depends only on the seed and their two names. With
    ``level_change``, the noise rises or falls by that many decibels inside each clip.
    """
    for batch in clip_batches(clips, sample_rate, _BATCH_SECONDS):
        speech, lengths = pad_batch([clip.waveform for clip in batch])
        yield Mixture(Condition(), batch, speech, torch.zeros_like(speech), lengths)
        powers = [_active_power(clip, sample_rate) for clip in batch if noises]
        for name, recording in noises.items():
            parts = []
            for clip, power in zip(batch, powers, strict=True):
                key, size = f"{seed} {clip.id} {name}", len(clip.waveform)
                part = noise_segment(recording.flatten(), size, key)
                if level_change:
                    part = unit_power(part * level_ramp(size, level_change, key))
                parts.append(noise_gain(power, 0) * part)
            noise = pad_batch(parts)[0]
            for snr in dict.fromkeys(snrs):
                yield Mixture(
                    Condition(name, float(snr)), batch, speech, noise_gain(1, snr) * noise, lengths
                )


def _active_power(clip: Clip, sample_rate: int) -> float:
    try:
        return active_power(clip.waveform, sample_rate)
    except ValueError as error:
        raise ValueError(f"{clip.id}: {error}") from error


def score(decoded: Iterable[tuple[Condition, Sequence[Clip], Sequence[Sequence[str]]]]) -> Results:
    """Count the errors in each batch's hypotheses. A clip without a speaker is its own."""
    totals: dict[Condition, dict[str, np.ndarray]] = defaultdict(
        lambda: defaultdict(lambda: np.zeros(len(COUNTS), int))
    )
    for condition, clips, hypotheses in decoded:
        for clip, words in zip(clips, hypotheses, strict=True):
            reference = [word.lower() for word in clip.words]
            totals[condition][clip.speaker or clip.id] += error_counts(reference, words)
    speakers = sorted({speaker for by_speaker in totals.values() for speaker in by_speaker})
    return Results(
        speakers, {c: np.stack([counts[s] for s in speakers]) for c, counts in totals.items()}
    )


def evaluate(
    recognizer: Recognizer,
    clips: Sequence[Clip],
    noises: Mapping[str, Tensor] | None = None,
    snrs: Sequence[float] = SNRS,
    seed: int = 0,
) -> Results:
    """Word accuracy on the clips as they are, and in each named noise at each SNR.

    Clips and noises are at the recogniser's sample rate.
    """
    clips = as_clips(clips, recognizer.sample_rate)
    if not any(clip.words for clip in clips):
        raise ValueError("there is no transcribed utterance to score")
    recognizer.hmm.check_words({clip.id: [word.lower() for word in clip.words] for clip in clips})
    batches = mixtures(clips, noises or {}, snrs, recognizer.sample_rate, seed)
    return score(
        (b.condition, b.clips, recognizer.transcribe(b.waveform, b.lengths)) for b in batches
    )
