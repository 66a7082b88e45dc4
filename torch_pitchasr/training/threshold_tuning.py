"""The Lightning modules that tune a recogniser through the forward-backward pass."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_pitchasr.evaluation.results import error_counts
from torch_pitchasr.pitch import PitchTrack
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.training import adjustments
from torch_pitchasr.training.discriminative import held_back, mmi_loss
from torch_pitchasr.training.trainer import Resumable, one_cycle

LEVELS = ("thresholds", "channel", "model")
SOFTENING = 0.25
"""Of the acoustic scale, so that competing paths count also where the words are already right."""
MARGIN = 0.15
"""For each frame, on that scale, by which the transcript must win when the model is adapted."""
_ROUNDING = 1e-5
"""Losses for a frame that are this close tie, so that every device keeps the same step."""


class TuningBatch(NamedTuple):
    waveform: Tensor
    lengths: Tensor
    track: PitchTrack | None
    transcripts: Graph
    words: Sequence[Sequence[str]] = ()


class ThresholdTuning(Resumable):
    """Lowers the MMI loss of a recogniser whose front end is ``learnable``. The HMM stays fixed.

    ``learning_rate`` is in units of each setting's natural step, which is 5 dB for a level.
    """

    def __init__(
        self, recognizer: Recognizer, steps: int, learning_rate: float = 0.1, fingerprint: str = ""
    ) -> None:
        super().__init__(fingerprint)
        self.recognizer, self.steps, self.learning_rate = recognizer, steps, learning_rate
        self.groups = self._open()
        if not self.groups:
            raise ValueError(f"{recognizer.frontend.name} has no learnable setting to tune")

    def _open(self) -> list[adjustments.Group]:
        return adjustments.setting_groups(self.recognizer.requires_grad_(False).frontend)

    def configure_optimizers(self) -> Any:
        groups = [group | {"lr": self.learning_rate * group["lr"]} for group in self.groups]
        return one_cycle(torch.optim.AdamW(groups, weight_decay=0), self.steps)

    def loss(self, batch: TuningBatch) -> Tensor:
        model = self.recognizer
        scores, frames = model(batch.waveform, batch.lengths, batch.track)
        scale = SOFTENING * model.hmm.decoder.acoustic_scale
        return mmi_loss(model.hmm, scores, frames, batch.transcripts, model.graph, scale)

    def training_step(self, batch: TuningBatch) -> Tensor:
        with parametrize.cached():
            loss = self.loss(batch)
        self.log("mmi", loss, prog_bar=True, batch_size=1)
        # DDP wants a gradient for every parameter, also for one that this front end never reads.
        return loss + sum(0 * p.flatten()[0] for group in self.groups for p in group["params"])

    def on_train_batch_end(self, *_: Any) -> None:
        adjustments.keep_within_limits(self.recognizer.frontend)


class HeldOutTuning(ThresholdTuning):
    """Tunes all that a ``level`` holds, and keeps the pass that did best on held-out batches.

    That is the one with the least loss among those that make no more errors than the start.
    """

    def __init__(
        self, recognizer: Recognizer, level: str, held_out: Sequence[TuningBatch], *arguments: Any
    ) -> None:
        self.level, self.held_out = LEVELS.index(level), held_out
        super().__init__(recognizer, *arguments)
        self.best: dict[str, Any] = {}

    def _open(self) -> list[adjustments.Group]:
        model, hmm = self.recognizer, self.recognizer.hmm
        settings = [group["params"][0] for group in adjustments.setting_groups(model.frontend)]
        own = [
            parameter
            for slot in sorted(model.frontend.own_slots - {"tracker"})
            for parameter in (getattr(model.frontend, slot) or nn.Identity()).parameters()
            if parameter.requires_grad and not any(parameter is setting for setting in settings)
        ]
        groups = super()._open() + [{"params": [p.requires_grad_(True)], "lr": 0.05} for p in own]
        like = hmm.log_transitions
        self.balance = nn.Parameter(like.new_zeros(len(hmm.streams)), self.level > 0)
        self.word_penalty = nn.Parameter(like.new_tensor(hmm.decoder.word_penalty), self.level > 0)
        self.first_weights = [stream.weight for stream in hmm.streams]
        if self.level > 0:
            groups.append({"params": [self.balance], "lr": 0.3})
            groups.append({"params": [self.word_penalty], "lr": 1 / hmm.decoder.acoustic_scale})
        return groups + (adjustments.adaptation_groups(model) if self.level > 1 else [])

    def _stream_weights(self) -> Tensor:
        """Their sum stays, since it only says how sharp the posteriors are."""
        first = self.balance.new_tensor(self.first_weights)
        weights = first * self.balance.exp()
        return weights * (first.sum() / weights.sum())

    def loss(self, batch: TuningBatch) -> Tensor:
        return self._heard(batch)[0]

    def _heard(self, batch: TuningBatch) -> tuple[Tensor, Any]:
        model, hmm = self.recognizer, self.recognizer.hmm
        out = model.frontend(batch.waveform, batch.lengths, batch.track)
        if model.pmc:
            scores = model.scores(out)
        else:
            needed = model.graph.uses(hmm.n_states) | batch.transcripts.uses(hmm.n_states)
            mask = out.mask if model.frontend.marginalizes else None
            weights, streams = (
                self._stream_weights(),
                hmm.stream_scores(out.features, out.lengths, mask, needed),
            )
            scores = sum(weights[number] * part for number, part in streams.items())  # type: ignore[assignment]
        scale = SOFTENING * hmm.decoder.acoustic_scale
        graphs = batch.transcripts, model.graph
        harder = scores
        if self.level > 1:
            harder = held_back(hmm, scores, out.lengths, batch.transcripts, MARGIN / scale)
        return mmi_loss(hmm, harder, out.lengths, *graphs, scale, self.word_penalty), (out, scores)

    @torch.no_grad()
    def _judge(self) -> None:
        self.hand_over()
        loss, errors, hmm = 0.0, 0, self.recognizer.hmm
        frames = 0
        for batch in self.held_out:
            batch = self.transfer_batch_to_device(batch, self.device, 0)
            own, (out, scores) = self._heard(batch)
            found = hmm.decode(scores, out.lengths, self.recognizer.graph)
            frames += (count := int(out.lengths.sum()))
            loss += own.item() * count
            for words, segments in zip(batch.words, found, strict=True):
                errors += sum(error_counts(words, [segment.word for segment in segments])[1:])
        allowed = self.best.get("allowed", errors)
        rounding = _ROUNDING * frames
        if errors <= allowed and loss <= self.best.get("loss", torch.inf) + rounding:
            state = {n: p.detach().clone() for n, p in self.named_parameters() if p.requires_grad}
            self.best = {"allowed": allowed, "loss": loss, "step": self.global_step, "state": state}

    def hand_over(self) -> None:
        """Give the model the decoding settings that are parameters here."""
        if self.level > 0:
            hmm, weights = self.recognizer.hmm, self._stream_weights().tolist()
            hmm.streams = [s._replace(weight=w) for s, w in zip(hmm.streams, weights, strict=True)]
            hmm.decoder.word_penalty = self.word_penalty.item()

    def on_train_start(self) -> None:
        self.recognizer.eval()
        if not self.best:
            self._judge()

    def on_train_batch_end(self, *arguments: Any) -> None:
        super().on_train_batch_end(*arguments)
        if self.global_step % max(1, self.steps // 12) == 0 or self.global_step == self.steps:
            self._judge()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"] = copy.deepcopy(self.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.best = checkpoint["best"]

    def finished(self) -> Recognizer:
        """The recogniser as it was at its best."""
        self.load_state_dict(self.best["state"], strict=False)
        self.hand_over()
        adjustments.settle(self.recognizer)
        return self.recognizer
