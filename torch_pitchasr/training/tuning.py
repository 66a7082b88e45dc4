"""Fitting a front end's thresholds to a user's own noisy speech, by gradient."""

import copy
import math
import random
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.data.clips import Clip, clip_batches, pad_batch
from torch_pitchasr.data.shards import own_share, world_size
from torch_pitchasr.hmm.graphs import Graph
from torch_pitchasr.io.weights import checksum
from torch_pitchasr.pitch import PitchTrack
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.discriminative import mmi_loss
from torch_pitchasr.training.trainer import Resumable, fit, one_cycle

ACOUSTIC_SCALE = 0.2
_BATCH_SECONDS = 20
_PER_CHANNEL = ("threshold", "slope", "tunnel_bias", "harmonicity_threshold", "gain_threshold")
_DECIBEL_SETTINGS = ("tunnel_bias", "frication_threshold", "snr_switch", "attenuation")


class TuningBatch(NamedTuple):
    waveform: Tensor
    lengths: Tensor
    track: PitchTrack | None
    transcripts: Graph


class ThresholdTuning(Resumable):
    """Lowers the MMI loss of a recogniser whose front end is ``learnable``. The HMM stays fixed.

    ``learning_rate`` is in units of each setting's natural step, which is 5 dB for a level.
    """

    def __init__(
        self, recognizer: Recognizer, steps: int, learning_rate: float = 0.1, fingerprint: str = ""
    ) -> None:
        super().__init__(fingerprint)
        self.recognizer = recognizer.requires_grad_(False)
        self.steps = steps
        self.learning_rate = learning_rate
        self.tunables = recognizer.frontend.tunables()
        if not self.tunables:
            raise ValueError(f"{recognizer.frontend.name} has no learnable setting to tune")
        for parameter in self.tunables.values():
            parameter.requires_grad_(True)

    def _natural_step(self, name: str) -> float:
        if name in _DECIBEL_SETTINGS:
            return 5.0
        if name.endswith("threshold"):  # One logit of the sigmoid that it belongs to.
            return 1 / max(self.tunables[name.replace("threshold", "slope")].mean().item(), 0.1)
        size = self.tunables[name].abs().mean().item()
        return 0.3 * min(size, abs(1 - size)) if name in ("upward", "downward") else 0.3 * size

    def configure_optimizers(self) -> Any:
        groups = [
            {"params": [parameter], "lr": self.learning_rate * self._natural_step(name)}
            for name, parameter in self.tunables.items()
        ]
        return one_cycle(torch.optim.Adam(groups), self.steps)

    def on_train_start(self) -> None:
        self.word_loop = self.recognizer.hmm.word_loop()

    def training_step(self, batch: TuningBatch) -> Tensor:
        scores, frames = self.recognizer(batch.waveform, batch.lengths, batch.track)
        loss = mmi_loss(
            self.recognizer.hmm, scores, frames, batch.transcripts, self.word_loop, ACOUSTIC_SCALE
        )
        self.log("mmi", loss, prog_bar=True)
        # DDP wants a gradient for every parameter, also for one that this front end never reads.
        return loss + sum(0 * parameter.sum() for parameter in self.tunables.values())

    def on_train_batch_end(self, *_: Any) -> None:
        for name, parameter in self.tunables.items():
            if name.endswith("slope"):
                parameter.data.clamp_(min=0.01)
            elif name in ("upward", "downward"):
                parameter.data.clamp_(0.01, 1)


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
) -> Recognizer:
    """A copy of ``recognizer`` with its front end's thresholds and slopes fitted to ``clips``.

    Args:
        clips: Noisy speech at the recogniser's sample rate, with transcripts and nothing else.
        per_channel: Give each channel its own mask threshold, slope and tunnel bias.
        steps: The least number of updates, on 20 s of audio each. Whole passes are made.
    """
    if steps < 1 or not learning_rate > 0:
        raise ValueError("steps and the learning rate must be positive")
    clips = [clip._replace(words=tuple(word.lower() for word in clip.words)) for clip in clips]
    recognizer.hmm.check_words({clip.id: clip.words for clip in clips})
    states = {unit.name: len(unit.states) for unit in recognizer.hmm.units}
    clips = trainable_clips(clips, recognizer.frontend, states)
    settings = recognizer.frontend.describe()
    widened: dict[str, Any] = {
        name: [settings[name]] * recognizer.frontend.n_statics
        for name in _PER_CHANNEL
        if per_channel and isinstance(settings.get(name), int | float)
    }
    learner = copy.deepcopy(recognizer).with_frontend(learnable=True, **widened).to(device)

    groups = clip_batches(clips, recognizer.sample_rate, _BATCH_SECONDS)
    random.Random(seed).shuffle(groups)
    # Every process must take the same number of steps, so a few batches may count twice.
    groups += [groups[i % len(groups)] for i in range(-len(groups) % world_size())]
    batches = [_batch(group, learner) for group in own_share(groups)]
    epochs = math.ceil(steps / len(batches))
    digest = fingerprint(
        clips,
        learner.frontend.describe(),
        checksum(learner.state_dict(), {}),
        steps,
        learning_rate,
        seed,
    )
    module = ThresholdTuning(learner, epochs * len(batches), learning_rate, digest)
    fit(module, batches, epochs, device, checkpoint_dir, progress)
    learner.hmm.requires_grad_(True)
    return learner.with_frontend(learnable=settings["learnable"]).to(device).eval()


@torch.no_grad()
def _batch(clips: Sequence[Clip], recognizer: Recognizer) -> TuningBatch:
    """The pitch is tracked once, since no tuned setting changes it."""
    waveform, lengths = pad_batch([clip.waveform for clip in clips])
    tracker = recognizer.frontend.tracker
    track = None if tracker is None else tracker(waveform.to(recognizer.device), lengths)
    return TuningBatch(
        waveform, lengths, track, recognizer.hmm.transcript_graphs([c.words for c in clips])
    )
