"""Train the packaged digit model on the broad data: by Baum-Welch, and then to tell words apart.

With --start-from, that model goes on learning to tell words apart.
"""

import argparse
import random
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.training import halve, train_network, training_arguments
from recipes.common import parse, stage
from recipes.digit_model.strings import MODEL_RATE, Strings
from recipes.digits import DIGITS
from recipes.english import decoding
from recipes.english.tasks import Task, Tasks, one_of
from torch_pitchasr.training.adjustments import settle
from torch_pitchasr.training.discriminative import held_back, mmi_loss

CLIPS, BATCH_SECONDS, ACOUSTIC_SCALE, MARGIN = 9000, 40, 0.1, 0.15
PENALTIES = (0.0, 10.0, 20.0, 30.0, 45.0, 60.0)
SHARES = {"md-hybrid": 0.76, "md-tunnel": 0.21, "mfcc": 0.03}
"""Of the batches. Users also put each stream alone behind other front ends, and streams that only
ever learn together come to lean on each other. More of `mfcc` would stop the background from
absorbing noise, since without a mask noisy speech looks like it."""

Batch = tuple[str, list[pa.Clip]]
"""The front end that hears it, and the clips."""


def most_likely_model(options: argparse.Namespace, strings: Strings) -> pa.Recognizer:
    """Silence has many components, and hears all the noises: it is the model of the background."""
    if not (path := options.out / "most-likely.safetensors").exists():
        with stage("Baum-Welch"):
            draw = random.Random(0)
            clean = [strings.scene(5, 0, draw, trimmed=True) for _ in range(CLIPS // 4)]
            guide = pa.train(clean, pa.frontend("mfcc"), states=12, augment=False)
            pa.train(
                [strings.scene(5, 0.5, draw, trimmed=True) for _ in range(CLIPS)],
                pa.frontend("md-hybrid"),
                guide=guide,
                mixtures=(9, 12),
                silence_mixtures=32,
                stream_weights=(0.25, 0.75),
                masked=True,
                checkpoint_dir=options.out / "most-likely",
            ).save(path)
    return pa.Recognizer.load(path)


class Faster(nn.Module):
    """Makes a parameter take steps so many times as large as the network's."""

    def __init__(self, factor: float, normalized: bool = False) -> None:
        super().__init__()
        self.factor, self.normalized = factor, normalized

    def forward(self, stored: Tensor) -> Tensor:
        return (self.factor * stored).log_softmax(-1) if self.normalized else self.factor * stored

    def right_inverse(self, value: Tensor) -> Tensor:
        return value / self.factor


def sharing_streams(model: pa.Recognizer) -> dict[str, pa.Recognizer]:
    """The model behind each front end of ``SHARES``, all with the same Gaussians."""
    systems = {"md-hybrid": model}
    for name, mixtures in zip(("md-tunnel", "mfcc"), model.hmm.mixtures, strict=True):
        systems[name] = model.with_frontend(name).requires_grad_(False)
        systems[name].hmm.mixtures[0] = mixtures
    return systems


def losses(systems: dict[str, pa.Recognizer], batch: Batch) -> dict[str, Tensor]:
    """The transcript must win although its own states are held back by a margin."""
    name, clips = batch
    model = systems[name]
    hmm, (scores, frames) = model.hmm, model(torch.stack([clip.waveform for clip in clips]))
    transcripts = hmm.transcript_graphs([clip.words for clip in clips])
    scores = held_back(hmm, scores, frames, transcripts, MARGIN / ACOUSTIC_SCALE)
    return {name: mmi_loss(hmm, scores, frames, transcripts, model.graph, ACOUSTIC_SCALE)}


@torch.no_grad()
def end_zero_as_oh(model: pa.Recognizer) -> None:
    """The lightest components of the last states of "zero" become the heaviest of "oh".

    Our speakers clip the glide that ends "zero", so one that is spoken whole would add an "oh".
    """
    units = dict(model.hmm.units)
    for mixtures in model.hmm.stream_mixtures():
        weights = mixtures.log_weights
        for zero, oh in zip(units["zero"][-4:], units["oh"][-4:], strict=True):
            light, heavy = (-weights[zero]).topk(2).indices, weights[oh].topk(2).indices
            for values in mixtures.means, mixtures.log_variances:
                values[zero, light] = values[oh, heavy]
            weights[zero, light] = weights[oh, heavy].log_softmax(-1) + np.log(0.2)
            weights[zero] = weights[zero].log_softmax(-1)


def dev_task(options: argparse.Namespace, count: int) -> Task:
    strings, draw = Strings(options, "dev"), random.Random(0)
    sentences = Tasks(options).sentences(count // 6).inside
    others = [
        pa.Clip(c.id, pa.data.change_speed(c, 16000 / MODEL_RATE).waveform) for c in sentences
    ]
    inside = [strings.scene(5, 0.75, draw, trimmed=True) for _ in range(count)]
    return Task(f"public <said> = {one_of(DIGITS)}*;", inside, others)


def main() -> None:
    options = parse(training_arguments(__doc__, "digit_model", FOLDERS, 3000, 4e-4))
    strings = Strings(options, "train")
    if options.start_from:
        model = pa.Recognizer.load(options.start_from)
    else:
        model = most_likely_model(options, strings)
    # Under a high penalty it would learn to favour words in every frame, and so in long noise.
    model.hmm.word_penalty = 0.0
    systems, watched = sharing_streams(model), dev_task(options, 400)

    def batch(draw: random.Random) -> Batch:
        (name,) = draw.choices(list(SHARES), list(SHARES.values()))
        return name, strings.batch(draw, BATCH_SECONDS)

    def dev_errors() -> dict[str, float]:
        tasks = {name: decoding.HeardTask(system, watched) for name, system in systems.items()}
        return {name: task.errors(PENALTIES).min() for name, task in tasks.items()}

    for mixtures in model.hmm.stream_mixtures():
        for name, factor in ("means", 30), ("log_variances", 15), ("log_weights", 30):
            parametrize.register_parametrization(
                mixtures, name, Faster(factor, name == "log_weights")
            )
    model.hmm.log_transitions.requires_grad_(False)
    learning = nn.ModuleList([model.frontend.mask.network, model.hmm.mixtures])
    train_network(learning, batch, partial(losses, systems), dev_errors, options, "discriminative")
    settle(learning)
    end_zero_as_oh(model)
    halve(learning)
    with stage("decoding settings"):
        task = decoding.HeardTask(model, dev_task(options, 1500))
        errors = task.errors(PENALTIES)
        print(dict(zip(PENALTIES, errors.round(2).tolist(), strict=True)))
        model.hmm.word_penalty = PENALTIES[np.argmin(errors)]
        decoding.calibrate(model, [task])
    model.save(options.out / "digits.safetensors")


if __name__ == "__main__":
    main()
