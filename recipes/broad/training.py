"""How each packaged network is trained: its options, its checkpoints and its file."""

import argparse
import random
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from safetensors.torch import load_file, save
from torch import Tensor, nn

from recipes.common import arguments, stage
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.training.networks import NetworkTraining
from torch_pitchasr.training.trainer import SeededBatches, fit

STEPS_PER_EPOCH = 250
Network = TypeVar("Network", bound=nn.Module)


def training_arguments(
    description: str | None, out: str, folders: Sequence[str], steps: int, learning_rate: float
) -> argparse.ArgumentParser:
    parser = arguments(description, out, *folders)
    parser.add_argument(
        "--steps", type=int, default=steps, help="can be changed while under half of them are done"
    )
    parser.add_argument("--learning-rate", type=float, default=learning_rate)
    parser.add_argument("--start-from", type=Path, help="what an earlier run made, to go on from")
    parser.add_argument(
        "--bfloat16", action="store_true", help="twice as fast, on a CPU that has this type"
    )
    return parser


def started(network: Network, options: argparse.Namespace) -> Network:
    """With the weights of ``--start-from``, if there are any."""
    if options.start_from:
        network.load_state_dict(load_file(options.start_from))
    return network


def train_network(
    network: nn.Module,
    make_batch: Callable[[random.Random], Any],
    loss: Callable[[Any], Mapping[str, Tensor]],
    dev: Callable[[], Mapping[str, float]],
    options: argparse.Namespace,
    name: str,
) -> None:
    """Train on batches made on demand, going on from the last epoch that ``--out`` holds."""
    torch.set_flush_denormal(True)
    epochs = max(1, options.steps // STEPS_PER_EPOCH)
    module = NetworkTraining(
        network, loss, dev, options.steps, options.learning_rate, bfloat16=options.bfloat16
    )
    # A run that goes on from another must not hear that one's scenes again.
    run = zlib.crc32(options.start_from.read_bytes()) if options.start_from else 0
    batches = SeededBatches(
        lambda draw: make_batch(random.Random(draw.getrandbits(64) + run)),
        options.steps // epochs,
        module,
    )
    with stage("training"):
        fit(module, batches, epochs, "cpu", options.out / name, gradient_clip_val=1.0)
    write_bytes(options.out / f"{name}.safetensors", save(halve(network)))


def halve(network: nn.Module) -> dict[str, Tensor]:
    """Round the weights to half precision, in which they are packaged."""
    weights = {name: tensor.half() for name, tensor in network.state_dict().items()}
    network.load_state_dict(weights)
    return weights
