"""Train the packaged mask network, and the speech prior that imputation uses, on the broad data."""

import argparse
import math
import random
from functools import partial

import numpy as np
import torch
from safetensors.torch import save
from torch import nn

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.scenes import Studio
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse, stage
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.masks.learned import CUES
from torch_pitchasr.training.masks import MaskBatch, mask_batch, mask_losses
from torch_pitchasr.training.prior import train_prior

BATCH_SECONDS = 64
RATE_SHARES = {8000: 0.8, 16000: 0.2}
SHARES = {
    **{"librispeech": 0.3, "voices": 0.15, "speechocean": 0.2},
    **{"commands": 0.15, "an4": 0.15, "fsdd": 0.05},
}


class Examples:
    def __init__(self, options: argparse.Namespace, part: str) -> None:
        self.pool = corpora.speech(options, part)
        self.voices = corpora.Voices(self.pool, SHARES, least_clarity=24)
        self.studios = {rate: Studio(options, part, rate) for rate in RATE_SHARES}
        self.fronts = {rate: pa.frontend("md-learned", rate) for rate in RATE_SHARES}

    def scene(self, studio: Studio, samples: int, draw: random.Random) -> list[np.ndarray]:
        speed = 2 ** draw.gauss(0.02, 0.12)
        take = studio.random_take(self.pool, self.voices.draw(draw), samples, speed, draw)
        gains = studio.channel(draw, draw.choice((0.3, 0.6, 1.2)))
        voice = studio.voice(take, samples, gains, draw, in_room=0.15)
        kind, noise = draw.random(), studio.intrusions(samples, draw)
        if kind < 0.93:
            snr = draw.uniform(-5, 14) if draw.random() < 0.75 else draw.uniform(14, 35)
            noise += 10 ** (-snr / 20) * studio.noise(samples, gains, draw)
        gain = 0.02 * studio.dropout(samples, draw)
        return [voice * gain * (kind > 0.05), noise * gain]

    def batch(self, draw: random.Random) -> MaskBatch:
        (rate,) = draw.choices(list(RATE_SHARES), list(RATE_SHARES.values()))
        each = draw.choice((0.7, 1, 1.5, 2, 3, 3, 4, 4, 6))
        count, studio = math.ceil(BATCH_SECONDS / each), self.studios[rate]
        scenes = [self.scene(studio, round(each * rate), draw) for _ in range(count)]
        parts = (torch.from_numpy(np.stack(part)).float() for part in zip(*scenes, strict=True))
        return mask_batch(self.fronts[rate], *parts)


def without_pitch(network: nn.Module) -> None:
    """For the ablation: every pitch cue is zero."""
    visible = torch.arange(sum(CUES.values())) < CUES["spectrum"] + CUES["edge_snr"]
    network.embed.register_forward_pre_hook(lambda _, inputs: inputs[0] * visible)


def dev_losses(network: nn.Module, dev: list[MaskBatch]) -> dict[str, float]:
    losses = [mask_losses(network, batch) for batch in dev]
    return {name: np.mean([loss[name].item() for loss in losses]) for name in losses[0]}


def main() -> None:
    parser = training_arguments(__doc__, "mask", corpora.FOLDERS, 10_000, 3e-3)
    parser.add_argument("--without-pitch", action="store_true", help="the ablation")
    options = parse(parser)
    examples, held_out = Examples(options, "train"), Examples(options, "dev")
    dev = [held_out.batch(random.Random(seed)) for seed in range(20)]
    torch.manual_seed(0)
    network = pa.nn.LearnedMask(examples.fronts[8000].spectrum, weights=None).network
    started(network, options)
    if options.without_pitch:
        without_pitch(network)
    name = "mask-without-pitch" if options.without_pitch else "mask"
    losses = partial(mask_losses, network), partial(dev_losses, network, dev)
    train_network(network, examples.batch, *losses, options, name)
    with stage("the prior"):
        draw = random.Random(0)
        clips = [examples.pool.clip(examples.voices.draw(draw), 8000) for _ in range(1500)]
        write_bytes(
            options.out / "prior.safetensors", save(train_prior(clips, pa.frontend("fbank")))
        )


if __name__ == "__main__":
    main()
