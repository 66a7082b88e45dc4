"""The weights that come with the package, by the name of their generation."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import nn

Network = TypeVar("Network", bound=nn.Module)
Weights = str | Path | None
"""A generation's name, a file of the latest generation's kind, or None for untrained weights."""

ASSETS = Path(__file__).parents[1] / "assets"
GENERATIONS = ("v1", "v2", "v3")
"""Each keeps the networks of the one before that it has no file for."""
LATEST = GENERATIONS[-1]
FOR_WHISPER = "v3-whisper"
"""v3, with an enhancer that was trained on through Whisper."""
PACKAGED = (*GENERATIONS, FOR_WHISPER)


def weights_file(network: str, weights: str | Path) -> Path:
    if weights in PACKAGED:
        generation = str(weights).partition("-")[0]
        names = [weights, *GENERATIONS[GENERATIONS.index(generation) :: -1]]
        files = [ASSETS / f"{network}-{name}.safetensors" for name in names]
        if found := next(filter(Path.is_file, files), None):
            return found
        raise ValueError(f"the {network} network has no {weights} weights")
    if not Path(weights).is_file():
        raise ValueError(f"weights are {', '.join(PACKAGED)} or a file, which {weights} is not")
    return Path(weights)


def load_packaged(build: Callable[[], Network], name: str, weights: Weights) -> Network:
    """A network with these weights, frozen, or with None a fresh one to train."""
    if weights is None:
        return build()
    with torch.random.fork_rng([]):  # Building a front end must not use up the caller's seed.
        network = build()
    try:
        network.load_state_dict(load_file(weights_file(name, weights)))
    except (RuntimeError, SafetensorError) as error:
        raise ValueError(
            f"{weights}: not the weights of the {name} network; pa.load opens what pa.save wrote"
        ) from error
    return network.requires_grad_(False)
