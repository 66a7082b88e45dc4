"""Sequence training: lattice-free MMI of the neural stream, through our forward-backward.

The competitors are all paths through a bigram of the states. The truth is those of them that keep
near the labels, so a boundary may move a little, and frames without a label are free.
"""

import argparse
import random
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, max_pool1d, one_hot

import torch_pitchasr as pa
from recipes.broad.training import train_network
from recipes.english.labels import UNKNOWN, Labels
from recipes.english.network import Batch, heard
from recipes.english.speakers import Speakers
from torch_pitchasr.hmm.network import StateNetwork
from torch_pitchasr.hmm.topology import SILENCE_STATES
from torch_pitchasr.kernels.trellis import Trellis, dense_trellis, forward_score

STEPS, LEARNING_RATE = 2000, 3e-4
_ACOUSTIC_SCALE, _WEIGHT_OF_FRAMES = 0.3, 0.1
_TOLERANCE = 2
"""Frames by which a state may come early or late."""
_OFF_THE_LABELS = -15.0
"""For a frame. With log zero, a step that the bigram lacks would leave no path."""
_LEAST_COUNT = 2


def state_bigram(labels: Labels, n_states: int) -> Trellis:
    counts = np.zeros((n_states, n_states))
    for states, _ in labels.values():
        known = (states[:-1] != UNKNOWN) & (states[1:] != UNKNOWN)
        np.add.at(counts, (states[:-1][known], states[1:][known]), 1)
    counts = np.where(counts >= _LEAST_COUNT, counts, 0) + np.eye(n_states)
    # The labels have one state of silence, which the network shares among all of them.
    counts[:SILENCE_STATES] = counts[0]
    counts[:, :SILENCE_STATES] = counts[:, :1] / SILENCE_STATES
    transitions = torch.from_numpy(counts / counts.sum(1, keepdims=True)).float().log()
    anywhere = torch.zeros(n_states)
    return dense_trellis(transitions, anywhere, anywhere)[0]


def near_the_labels(states: Tensor, n_states: int) -> Tensor:
    """``(batch, frames, states)``: which states each frame may be in."""
    labelled = one_hot(states.clamp_min(0), n_states).bool() | (states == UNKNOWN)[..., None]
    labelled[..., :SILENCE_STATES] = labelled[..., :SILENCE_STATES].any(-1, keepdim=True)
    return max_pool1d(labelled.float().mT, 2 * _TOLERANCE + 1, 1, _TOLERANCE).mT > 0


def losses(network: StateNetwork, bigram: Trellis, batch: Batch) -> dict[str, Tensor]:
    """A little of the frames' cross entropy keeps the posteriors fit for confidences."""
    inputs, states = batch
    logits, lengths = network.body(inputs), torch.full(states.shape[:1], states.shape[1])
    scores = _ACOUSTIC_SCALE * (logits.log_softmax(-1) - network.log_priors)
    true = scores + _OFF_THE_LABELS * ~near_the_labels(states, scores.shape[-1])
    anything, spoken = (forward_score(own, lengths, bigram).sum() for own in (scores, true))
    frames = cross_entropy(logits.flatten(0, 1), states.flatten(), ignore_index=UNKNOWN)
    return {"mmi": (anything - spoken) / states.numel(), "states": _WEIGHT_OF_FRAMES * frames}


def train_on_sequences(
    options: argparse.Namespace,
    front: pa.nn.Frontend,
    network: StateNetwork,
    train: Speakers,
    dev: Speakers,
    scores: Callable[[], dict[str, float]],
) -> None:
    loss = partial(losses, network, state_bigram(train.labels, len(network.log_priors)))
    held_out = [heard(front, dev, random.Random(seed)) for seed in range(12)]

    def judge() -> dict[str, float]:
        return {"mmi": float(np.mean([loss(batch)["mmi"] for batch in held_out])), **scores()}

    schedule = argparse.Namespace(
        **vars(options) | {"steps": STEPS, "learning_rate": LEARNING_RATE}
    )
    train_network(network, partial(heard, front, train), loss, judge, schedule, "sequences")
