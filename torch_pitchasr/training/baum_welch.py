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
        frames_per_component: A state is split only as far as it has so many for each.
    """

    occupancy: Tensor

    def __init__(
        self,
        hmm: HMM,
        batches: Sequence[FeatureBatch],
        passes: Sequence[Pass],
        variance_floor: float,
        frames_per_component: float = 0,
        fingerprint: str = "",
    ) -> None:
        super().__init__(fingerprint)
        self.automatic_optimization = False
        self.hmm, self.batches, self.passes = hmm, batches, passes
        self.variance_floor, self.frames_per_component = variance_floor, frames_per_component
        self.register_buffer("occupancy", torch.zeros(hmm.n_states))

    def configure_optimizers(self) -> Any:
        # It never steps a parameter. Lightning counts optimiser steps to decide when to save.
        return torch.optim.SGD(self.parameters(), lr=0)

    def _total(self, tensor: Tensor) -> Tensor:
        """Over the processes. Sums are kept on the host, in float64, which not every device has."""
        if self.trainer.world_size == 1:
            return tensor
        return self.trainer.strategy.reduce(tensor.to(self.device), reduce_op="sum").cpu()

    def on_train_start(self) -> None:
        channels = sum(stream.n_channels for stream in self.hmm.streams)
        moments = torch.zeros(3, channels, dtype=torch.float64)
        for batch in self.batches:
            frames = batch.features[valid_steps(batch.features, batch.lengths)].double()
            moments += torch.stack([frames.pow(power).sum(0) for power in range(3)])
        count, total, squares = self._total(moments)
        self.frames = float(count[0])
        variance = (squares / count - (total / count).square()).clamp_min(1e-6)
        self.variance = variance.to(self.hmm.log_transitions)
        if self.current_epoch == 0:
            reestimation.flat_start(self.hmm, (total / count).to(self.variance), self.variance)

    def on_train_epoch_start(self) -> None:
        affordable = (
            self.occupancy / self.frames_per_component if self.frames_per_component else None
        )
        targets = self.passes[self.current_epoch].components
        for mixtures, target in zip(self.hmm.stream_mixtures(), targets, strict=True):
            target = target.to(self.device)
            reestimation.split_mixtures(
                mixtures, target if affordable is None else target.minimum(affordable.long())
            )
        self.statistics = {
            name: torch.zeros(parameter.shape, dtype=torch.float64)
            for name, parameter in self.hmm.named_parameters()
        }
        self.log_likelihood = torch.zeros((), dtype=torch.float64)

    def _expect(self, batch: FeatureBatch) -> tuple[Tensor, reestimation.Statistics]:
        features, lengths, mask, transcripts, *_, nodes = batch
        graph = self.hmm.transcript_graphs(transcripts)
        if nodes is not None and self.passes[self.current_epoch].guided:
            states = graph.states_at(nodes)
            return reestimation.aligned_statistics(self.hmm, features, lengths, states, mask)
        return reestimation.expected_statistics(self.hmm, features, lengths, graph, mask)

    def training_step(self, index: int) -> None:
        """Every process takes the same number of steps, even if its share is smaller."""
        if index < len(self.batches):
            batch = self.transfer_batch_to_device(self.batches[index], self.device, 0)
            log_likelihoods, statistics = self._expect(batch)
            self.log_likelihood += log_likelihoods.nan_to_num(neginf=0).sum().cpu()
            for name, value in statistics.items():
                self.statistics[name] += value.cpu()
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        totals = {
            name: self._total(sums).to(self.variance) for name, sums in self.statistics.items()
        }
        self.occupancy = totals["mixtures.0.log_weights"].sum(1) / self.hmm.streams[0].weight
        prior = self.variance if self.frames_per_component else None
        reestimation.update(self.hmm, totals, self.variance_floor * self.variance, prior)
        per_frame = self._total(self.log_likelihood) / self.frames
        self.log("log likelihood", per_frame.float(), prog_bar=True)
