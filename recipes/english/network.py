"""The neural stream, which learns the aligner's states in noise and rooms."""

import argparse
import random
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, interpolate

import torch_pitchasr as pa
from recipes.broad.training import train_network
from recipes.english.labels import UNKNOWN
from recipes.english.speakers import Speakers
from torch_pitchasr.dsp.context import Shape
from torch_pitchasr.hmm.network import StateNetwork

SHAPE = Shape(192, (1, 1), 3, 384, (1, 1, 2, 1, 2, 3, 6, 4, 1), (1,))
"""It hears 0.66 s to each side, over which a room's echoes fall by 40 dB or more."""
BATCH_SECONDS = 80
"""With less, the optimiser takes over a fifth of a step."""

Batch = tuple[Tensor, Tensor]
"""Inputs and states."""


@torch.no_grad()
def heard(front: pa.nn.Frontend, speakers: Speakers, draw: random.Random) -> Batch:
    """At another tempo, since commands are slower than read speech."""
    waveform, states = speakers.batch(draw, BATCH_SECONDS)
    inputs = front(waveform).features[..., -front.streams[-1].size :]
    frames = round(inputs.shape[1] * 2 ** draw.uniform(-0.25, 0.5))
    stretched = interpolate(inputs.mT, frames, mode="linear").mT.contiguous()
    return stretched, interpolate(states[:, None].float(), frames, mode="nearest-exact")[
        :, 0
    ].long()


@torch.no_grad()
def take_over(network: StateNetwork, earlier: StateNetwork) -> None:
    """The weights of a network with as many layers or fewer. Further layers start near nothing."""
    for layer in network.body.coarse[len(earlier.body.coarse) :]:
        layer.weight.mul_(0.02)
        layer.bias.zero_()
    network.load_state_dict(earlier.state_dict(), strict=False)


def losses(network: StateNetwork, batch: Batch) -> dict[str, Tensor]:
    logits, states = network.body(batch[0]).flatten(0, 1), batch[1].flatten()
    return {"states": cross_entropy(logits, states, ignore_index=UNKNOWN)}


@torch.no_grad()
def set_priors(network: StateNetwork, batches: list[Batch]) -> None:
    """To the mean of its own posteriors."""
    total = sum(network.body(inputs).softmax(-1).sum((0, 1)) for inputs, _ in batches)
    network.log_priors.copy_((total / total.sum()).log())


def train_stream(
    options: argparse.Namespace,
    front: pa.nn.Frontend,
    network: StateNetwork,
    train: Speakers,
    dev: Speakers,
    scores: Callable[[], dict[str, float]],
) -> nn.Module:
    """``scores`` tells how a recogniser fares with the network as it is."""
    sample = [heard(front, train, random.Random(seed)) for seed in range(12)]
    held_out = [heard(front, dev, random.Random(seed)) for seed in range(12)]

    def judge() -> dict[str, float]:
        set_priors(network, sample)
        loss = sum(losses(network, batch)["states"].item() for batch in held_out) / len(held_out)
        return {"states": loss, **scores()}

    train_network(
        network, partial(heard, front, train), partial(losses, network), judge, options, "network"
    )
    set_priors(network, [heard(front, train, random.Random(seed)) for seed in range(100)])
    return network
