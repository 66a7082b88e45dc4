"""Embedded Baum-Welch training from a flat start."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.shards import own_share, world_size
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.hmm import reestimation
from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.hmm.topology import whole_word_units
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.examples import (
    FeatureBatch,
    clip_batches,
    feature_batch,
    fingerprint,
    trainable_clips,
)
from torch_pitchasr.training.trainer import Resumable, fit

_BATCH_SECONDS = 120


def mixture_schedule(mixtures: int, passes: int) -> list[int]:
    """The size of a word's mixtures on each pass: one for twice ``passes``, then growing by half.

    >>> mixture_schedule(5, passes=2)
    [1, 1, 1, 1, 2, 2, 3, 3, 5, 5]
    """
    sizes = [1, 1]
    while sizes[-1] < mixtures:
        sizes.append(min(mixtures, math.ceil(1.5 * sizes[-1])))
    return [size for size in sizes for _ in range(passes)]


class BaumWelch(Resumable):
    """One epoch is one pass: statistics add up over batches and processes, then the model moves.

    Args:
        batches: This process's share of the data, from which the flat start is taken.
        targets: For each pass and stream, the number of components in each state.
        variance_floor: As a share of each channel's variance over all the data.
    """

    def __init__(
        self,
        hmm: HMM,
        batches: Sequence[FeatureBatch],
        targets: Sequence[Sequence[Tensor]],
        variance_floor: float,
        fingerprint: str = "",
    ) -> None:
        super().__init__(fingerprint)
        self.automatic_optimization = False
        self.hmm = hmm
        self.batches = batches
        self.targets = targets
        self.variance_floor = variance_floor

    def configure_optimizers(self) -> Any:
        # It never steps a parameter. Lightning counts optimiser steps to decide when to save.
        return torch.optim.SGD(self.parameters(), lr=0)

    def _total(self, tensor: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(tensor.to(self.device), reduce_op="sum")

    def on_train_start(self) -> None:
        channels = sum(stream.n_channels for stream in self.hmm.streams)
        moments = torch.zeros(3, channels, dtype=torch.float64)
        for batch in self.batches:
            frames = batch.features[valid_steps(batch.features, batch.lengths)].double()
            moments += torch.stack([frames.pow(power).sum(0) for power in range(3)])
        count, total, squares = self._total(moments)
        self.frames = float(count[0])
        variance = (squares / count - (total / count).square()).clamp_min(1e-6)
        self.floors = self.variance_floor * variance
        if self.current_epoch == 0:
            reestimation.flat_start(self.hmm, total / count, variance)

    def on_train_epoch_start(self) -> None:
        targets = self.targets[self.current_epoch]
        for mixtures, target in zip(self.hmm.stream_mixtures(), targets, strict=True):
            reestimation.split_mixtures(mixtures, target.to(self.device))
        self.statistics = {
            name: torch.zeros_like(parameter, dtype=torch.float64)
            for name, parameter in self.hmm.named_parameters()
        }
        self.log_likelihood = torch.zeros((), dtype=torch.float64, device=self.device)

    def training_step(self, batch: FeatureBatch | tuple[()]) -> None:
        if batch:
            log_likelihoods, statistics = reestimation.expected_statistics(self.hmm, *batch)
            self.log_likelihood += log_likelihoods.nan_to_num(neginf=0).sum()
            for name, value in statistics.items():
                self.statistics[name] += value
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        statistics = {name: self._total(value) for name, value in self.statistics.items()}
        reestimation.update(self.hmm, statistics, self.floors)
        per_frame = self._total(self.log_likelihood) / self.frames
        self.log("log likelihood", per_frame.float(), prog_bar=True)


def train(
    clips: Sequence[Clip],
    frontend: Frontend,
    *,
    states: int = 16,
    mixtures: int | Sequence[int] | None = None,
    silence_mixtures: int | None = None,
    stream_weights: Sequence[float] | None = None,
    passes: int = 3,
    variance_floor: float = 0.01,
    masked: bool = False,
    device: str | torch.device = "cpu",
    checkpoint_dir: str | Path | None = None,
    progress: bool = False,
) -> Recognizer:
    """Train a whole-word model for every word in the transcripts.

    Args:
        clips: Transcribed audio at the front end's sample rate. One that is too short for its
            transcript is skipped, and named in a warning of the ``torch_pitchasr`` logger.
        states: For each word.
        mixtures: Components in a word's states, for all streams or for each. The default is 9 on
            log spectra and 3 on cepstra.
        silence_mixtures: Components in the states of silence. The default is 11 and 6.
        stream_weights: The exponent of each stream's likelihood. The default is 1.
        passes: Re-estimations after each growth of the mixtures.
        variance_floor: As a share of each channel's variance over all the data.
        masked: Train through the front end's mask, for training audio that is itself noisy.
        checkpoint_dir: Save there after every pass, and resume from there.
    """
    clips = trainable_clips(clips, frontend, states)
    sizes, spectral = frontend.stream_sizes, frontend.floor is not None
    mixtures = (9 if spectral else 3) if mixtures is None else mixtures
    counts = [mixtures] * len(sizes) if isinstance(mixtures, int) else list(mixtures)
    weights = [1.0] * len(sizes) if stream_weights is None else stream_weights
    if not len(counts) == len(weights) == len(sizes):
        raise ValueError(f"{frontend.name} has {len(sizes)} streams: give one value for each")
    if min(*counts, passes) < 1 or not variance_floor > 0:
        raise ValueError("mixtures, passes and variance_floor must be positive")
    silence_mixtures = silence_mixtures or max(counts) + (2 if spectral else 3)
    room = [max(count, silence_mixtures) for count in counts]
    streams = [Stream(*stream) for stream in zip(sizes, room, weights, strict=True)]
    words = sorted({word for clip in clips for word in clip.words})
    hmm = HMM(whole_word_units(words, states), streams, floor=frontend.floor or 0.0)

    is_silence = torch.arange(hmm.n_states) < len(hmm.units[0].states)
    targets = [
        [
            torch.where(is_silence, math.ceil(silence_mixtures * size / max(counts)), min(size, count))
            for count in counts
        ]
        for size in mixture_schedule(max(counts), passes)
    ]
    frontend = frontend.to(device)
    groups = clip_batches(clips, frontend.sample_rate, _BATCH_SECONDS)
    batches = [feature_batch(g, frontend, hmm, masked, torch.device(device)) for g in own_share(groups)]
    # Every process takes the same number of steps, even if its share is smaller.
    idle = [()] * (math.ceil(len(groups) / world_size()) - len(batches))
    recipe = frontend.name, frontend.settings, hmm.settings, counts, passes, variance_floor, masked
    module = BaumWelch(hmm, batches, targets, variance_floor, fingerprint(clips, *recipe))
    loader = torch.utils.data.DataLoader([*batches, *idle], batch_size=None, collate_fn=_unchanged)
    fit(module, loader, len(targets), device, checkpoint_dir, progress)
    return Recognizer(frontend, hmm).to(device).eval()


def _unchanged(batch: Any) -> Any:
    return batch
