"""Train the packaged enhancer on spectra, and then gently through whisper-tiny and wav2vec2.

Two last stages go on from that: one adds a listener's losses, and one makes separate weights for
Whisper's log-mels. A recogniser's gradient is noisy: at the full learning rate it leaves the
enhancer worse, even for that recogniser.
"""

import argparse
import random
from functools import partial

import numpy as np
import torch
from pesq import pesq
from torch import Tensor, nn

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.pool import RATE
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse
from recipes.enhancer.ear import Ear, Wav2Vec2Ear, WhisperEar
from recipes.enhancer.examples import Examples
from recipes.enhancer.for_whisper import train_for_whisper
from recipes.enhancer.listener import Listener
from torch_pitchasr.training.enhancement import EnhancementBatch, spectral_losses, suppression

BATCH_SECONDS, CAUSAL_SHARE = 48, 0.2
EARS = {"whisper": (WhisperEar, 0.15), "wav2vec2": (Wav2Vec2Ear, 10.0)}
"""One of them hears each batch. So weighted, its gradient is of the order of the spectra's."""


class NoPitch(nn.Module):
    """For the ablation: a tracker that never hears a voice."""

    def __init__(self, framing: pa.nn.Framing) -> None:
        super().__init__()
        self.framing = framing

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> pa.PitchTrack:
        nothing = torch.zeros(self.framing.split(waveform).shape[:2])
        frames = self.framing.frame_lengths(waveform, lengths)
        return pa.PitchTrack(nothing, nothing, self.framing.times(nothing.shape[1]), frames)


def dev_scores(
    enhancers: dict[bool, pa.Enhancer], ear: Ear, near: list[Tensor], far: list[Tensor]
) -> dict[str, float]:
    scores = {}
    sets = {"": (False, near), "causal ": (True, near), "far ": (False, far)}
    for name, (causal, (noisy, clean)) in sets.items():
        made = torch.cat([enhancers[causal](part) for part in noisy.split(10)])
        pairs = zip(clean.numpy(), made.numpy(), strict=True)
        scores[f"{name}PESQ"] = np.mean([pesq(RATE, *pair, "wb") for pair in pairs])
        ratios = clean.square().sum(1) / (made - clean).square().sum(1)
        scores[f"{name}SDR"] = 10 * ratios.log10().mean().item()
        if not causal:
            scores[f"{name}encoder"] = ear.distance(made[::2], clean[::2]).item()
    return scores


def after(
    stage: str, options: argparse.Namespace, steps: int, learning_rate: float
) -> argparse.Namespace:
    """The options of a stage that goes on from the weights of ``stage``."""
    start = options.out / f"{stage}.safetensors"
    own = {"start_from": start, "steps": steps, "learning_rate": learning_rate}
    return argparse.Namespace(**vars(options) | own)


def main() -> None:
    folders = *FOLDERS, "common_voice", "rooms"
    parser = training_arguments(__doc__, "enhancer", folders, 18_000, 1e-3)
    parser.add_argument("--tracker", default="v2", help="the tracker's weights")
    parser.add_argument("--without-pitch", action="store_true", help="the ablation")
    parser.add_argument("--heard-steps", type=int, default=1500, help="through the recognisers")
    parser.add_argument("--heard-learning-rate", type=float, default=1e-4)
    parser.add_argument("--listened-steps", type=int, default=2000, help="after the heard ones")
    parser.add_argument("--whisper-steps", type=int, default=5000, help="after the heard ones")
    parser.add_argument("--whisper-learning-rate", type=float, default=1.5e-4)
    options = parse(parser)
    examples, dev = Examples(options, "train"), Examples(options, "dev")
    torch.manual_seed(0)
    enhancers = {}
    for causal in False, True:
        enhancer = enhancers[causal] = pa.Enhancer(
            RATE,
            tracker=NoPitch(pa.nn.Framing(RATE, 0.03)),
            attenuation=40,
            causal=causal,
            weights=None,
        )
        if not options.without_pitch:
            enhancer.tracker = pa.nn.NeuralTracker(
                enhancer.framing, causal=causal, weights=options.tracker
            )
    network = enhancers[True].denoiser.network = started(enhancers[False].denoiser.network, options)

    ears = {name: make(options.bfloat16) for name, (make, _) in EARS.items()}
    listener = Listener()

    @torch.no_grad()
    def make_batch(draw: random.Random) -> tuple[EnhancementBatch, str]:
        (noisy, clean), causal = examples.batch(draw, BATCH_SECONDS), draw.random() < CAUSAL_SHARE
        track = enhancers[causal].tracker(0.02 * noisy)
        return EnhancementBatch(noisy, clean, track, causal), draw.choice(list(EARS))

    def losses(
        drawn: tuple[EnhancementBatch, str], is_heard: bool = False, is_listened: bool = False
    ) -> dict[str, Tensor]:
        batch, name = drawn
        found = suppression(enhancers[False].denoiser, batch)
        terms = spectral_losses(network, found, batch.clean)
        if is_heard:
            distance = ears[name].through(enhancers[False], found, batch.noisy, batch.clean)
            terms[name] = EARS[name][1] * distance
        if is_listened:
            terms |= listener.losses(enhancers[False], found, batch.clean)
        return terms

    near, far = dev.listening_set(60), dev.listening_set(30, in_rooms=True)
    judge = partial(dev_scores, enhancers, ears["whisper"], near, far)
    name = "enhancer-without-pitch" if options.without_pitch else "enhancer"
    train_network(network, make_batch, losses, judge, options, f"{name}-on-spectra")
    if not options.heard_steps:
        return
    heard = after(f"{name}-on-spectra", options, options.heard_steps, options.heard_learning_rate)
    with_ears, fork = partial(losses, is_heard=True), f"{name}-heard"
    train_network(network, make_batch, with_ears, judge, heard, fork)
    if options.listened_steps:
        listened = after(fork, options, options.listened_steps, options.heard_learning_rate)
        with_all = partial(with_ears, is_listened=True)
        train_network(network, make_batch, with_all, judge, listened, name)
    if options.whisper_steps:
        train_for_whisper(
            after(fork, options, options.whisper_steps, options.whisper_learning_rate)
        )


if __name__ == "__main__":
    main()
