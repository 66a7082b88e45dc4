"""Train the packaged pitch tracker on the broad data."""

import random
from functools import partial

import torch

from recipes.broad.corpora import FOLDERS
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse, stage
from recipes.peers.pitch import frame_errors
from recipes.pitch_tracker.examples import FRAMING, Examples
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.pitch.network import PitchNetwork
from torch_pitchasr.training.pitch import PitchBatch, pitch_losses

BATCH_SECONDS = 100


def dev_errors(network: PitchNetwork, dev: list[PitchBatch]) -> dict[str, float]:
    """F0 frame errors in per cent, on the frames where the labellers agree."""
    figures = {}
    for name, causal in ("errors", False), ("causal errors", True):
        wrong, time = [], Timeline(None, memory_of(FRAMING, causal))
        for batch in dev:
            f0, _ = network.track(batch.waveform, None, time, torch.tensor(0.0))
            agreed = (batch.f0 > 0) | (batch.voicing < 0.5)
            wrong.append(torch.tensor(frame_errors(f0[agreed].numpy(), batch.f0[agreed].numpy())))
        figures[name] = 100 * torch.cat(wrong).float().mean().item()
    return figures


def main() -> None:
    options = parse(training_arguments(__doc__, "pitch_tracker", FOLDERS, 12_000, 4e-3))
    with stage("voices"):
        examples, held_out = Examples(options, "train"), Examples(options, "dev")
        dev = [held_out.batch(random.Random(seed), BATCH_SECONDS) for seed in range(20)]
    torch.manual_seed(0)
    network = started(PitchNetwork(FRAMING), options)
    train_network(
        network,
        partial(examples.batch, seconds=BATCH_SECONDS),
        partial(pitch_losses, network),
        partial(dev_errors, network, dev),
        options,
        "pitch",
    )


if __name__ == "__main__":
    main()
