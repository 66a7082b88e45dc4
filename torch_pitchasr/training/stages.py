"""One model trained on a store of batches, and the alignments that it leaves for the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.fabric.utilities import move_data_to_device
from torch import Tensor

from torch_pitchasr.data.shards import gather
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.hmm.topology import SILENCE_STATES
from torch_pitchasr.hmm.tying import tie_states
from torch_pitchasr.search.builder import compile_graphs
from torch_pitchasr.search.grammar import word_chain
from torch_pitchasr.training.baum_welch import BaumWelch, Pass
from torch_pitchasr.training.examples import BatchStore, FeatureBatch
from torch_pitchasr.training.trainer import fit


class Mixtures(NamedTuple):
    """For each stream."""

    sizes: Sequence[int]
    in_speech: Sequence[int]
    in_silence: Sequence[int]
    weights: Sequence[float]

    @property
    def streams(self) -> list[Stream]:
        return list(
            map(Stream, self.sizes, map(max, self.in_speech, self.in_silence), self.weights)
        )


class _View(Sequence[FeatureBatch]):
    """Some of a store's batches, with the guide's features in place of their own if asked."""

    def __init__(self, store: BatchStore, guiding: bool, at_most: int | None) -> None:
        self.store, self.guiding = store, guiding
        every = 1 if at_most is None else max(1, math.ceil(len(store) / at_most))
        self.indices = range(0, len(store), every)

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        batch = self.store[self.indices[index]]
        return _as_guide(batch) if self.guiding else batch


def _as_guide(batch: FeatureBatch) -> FeatureBatch:
    if batch.guide_features is None:
        return batch
    return batch._replace(features=batch.guide_features, mask=batch.guide_mask)


@dataclass
class Stages:
    store: BatchStore
    passes: int
    variance_floor: float
    frames_per_component: float
    fingerprint: str
    device: str | torch.device
    checkpoint_dir: str | Path | None
    progress: bool

    def train(
        self,
        hmm: HMM,
        mixtures: Mixtures,
        guided: bool,
        folder: str = "",
        on_guide_features: bool = False,
        at_most: int | None = None,
    ) -> None:
        """``folder`` names the subfolder of its checkpoints, and ``at_most`` counts batches."""
        batches, plan = (
            _View(self.store, on_guide_features, at_most),
            self._plan(hmm, mixtures, guided),
        )
        sizes = self.variance_floor, self.frames_per_component
        module = BaumWelch(hmm, batches, plan, *sizes, self.fingerprint)
        checkpoints = None if self.checkpoint_dir is None else Path(self.checkpoint_dir, folder)
        steps = range(max(gather(len(batches))))
        fit(module, steps, len(plan), self.device, checkpoints, self.progress)

    def _plan(self, hmm: HMM, mixtures: Mixtures, guided: bool) -> list[Pass]:
        """Mixtures grow by half at a time. A flat start needs more passes before it splits."""
        largest, sizes = max(mixtures.in_speech), [1]
        while sizes[-1] < largest:
            sizes.append(min(largest, math.ceil(1.5 * sizes[-1])))
        schedule = [1] * (1 if guided else 3 * self.passes)
        schedule += [size for size in sizes[1:] for _ in range(self.passes)]
        is_silence = torch.arange(hmm.n_states) < SILENCE_STATES
        counts = list(zip(mixtures.in_speech, mixtures.in_silence, strict=True))

        def components(size: int) -> list[Tensor]:
            return [
                torch.where(
                    is_silence,
                    1 if size == 1 else math.ceil(quiet * size / largest),
                    min(size, count),
                )
                for count, quiet in counts
            ]

        last = [torch.where(is_silence, quiet, count) for count, quiet in counts]
        return [Pass(components(size), guided) for size in schedule] + [Pass(last, False)]

    @torch.no_grad()
    def align(self, guide: HMM) -> None:
        """Leave the guide's best paths in the store."""

        def aligned(batch: FeatureBatch) -> FeatureBatch:
            features, lengths, mask = move_data_to_device(_as_guide(batch)[:3], self.device)
            graph = guide.to(self.device).transcript_graphs(batch.transcripts)
            scores = guide(features, lengths, mask, graph.uses(guide.n_states))
            return batch._replace(nodes=guide.best_path(scores, lengths, graph)[1])

        self.store.update(aligned)

    def tying(self, phones: PhoneHMM, n_states: int) -> Tensor:
        """From the moments of the guide's features in each context on the stored paths."""
        places = torch.arange(phones.tying.numel()).view(phones.tying.shape) + SILENCE_STATES
        topology, spell = phones.topology, phones.speller(places)
        total: list[tuple[Tensor, Tensor]] = []
        for batch in map(_as_guide, self.store):
            assert batch.nodes is not None
            networks = list(map(word_chain, batch.transcripts))
            graph = compile_graphs(networks, topology, spell).to("cpu")
            contexts = graph.states_at(batch.nodes) - SILENCE_STATES
            spoken = valid_steps(contexts, batch.lengths) & (contexts >= 0)
            frames = batch.features[spoken].double()
            moments = torch.cat([torch.ones_like(frames[:, :1]), frames, frames.square()], 1)
            total = [_summed([*total, (contexts[spoken], moments)])]
        contexts, moments = _summed([part for share in gather(total) for part in share])
        return tie_states(contexts, moments, len(phones.units), n_states)


def _summed(parts: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    keys, rows = (torch.cat(part) for part in zip(*parts, strict=True))
    keys, places = keys.unique(return_inverse=True)
    return keys, rows.new_zeros(len(keys), rows.shape[1]).index_add_(0, places, rows)
