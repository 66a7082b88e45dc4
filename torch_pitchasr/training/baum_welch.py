"""Baum-Welch as a Lightning module."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.hmm import reestimation
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.training.examples import FeatureBatch
from torch_pitchasr.training.trainer import Resumable


class Pass(NamedTuple):
    components: Sequence[Tensor]
    """For each stream, the number of components that each state is split up to."""
    guided: bool
    """Take the guide's alignment instead of running forward-backward."""


class BaumWelch(Resumable):
    """One epoch is one pass: statistics add up over batches and processes, then the model moves.

    Args:
        batches: This process's share of the data, from which the flat start is taken.
        variance_floor: As a share of each channel's variance over all the data.
    """

    def __init__(
        self,
        hmm: HMM,
        batches: Sequence[FeatureBatch],
        passes: Sequence[Pass],
        variance_floor: float,
        fingerprint: str = "",
    ) -> None:
        super().__init__(fingerprint)
        self.automatic_optimization = False
        self.hmm = hmm
        self.batches = batches
        self.passes = passes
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
        targets = self.passes[self.current_epoch].components
        for mixtures, target in zip(self.hmm.stream_mixtures(), targets, strict=True):
            reestimation.split_mixtures(mixtures, target.to(self.device))
        self.statistics = {
            name: torch.zeros_like(parameter, dtype=torch.float64)
            for name, parameter in self.hmm.named_parameters()
        }
        self.log_likelihood = torch.zeros((), dtype=torch.float64, device=self.device)

    def _expect(self, batch: FeatureBatch) -> tuple[Tensor, reestimation.Statistics]:
        features, lengths, graph, mask, states = batch
        if states is not None and self.passes[self.current_epoch].guided:
            return reestimation.aligned_statistics(self.hmm, features, lengths, states, mask)
        return reestimation.expected_statistics(self.hmm, features, lengths, graph, mask)

    def training_step(self, batch: FeatureBatch | tuple[()]) -> None:
        if batch:
            log_likelihoods, statistics = self._expect(batch)
            self.log_likelihood += log_likelihoods.nan_to_num(neginf=0).sum()
            for name, value in statistics.items():
                self.statistics[name] += value
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        statistics = {name: self._total(value) for name, value in self.statistics.items()}
        reestimation.update(self.hmm, statistics, self.floors)
        per_frame = self._total(self.log_likelihood) / self.frames
        self.log("log likelihood", per_frame.float(), prog_bar=True)
