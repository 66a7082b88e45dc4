"""Train the packaged speech detector, on words whose times are model-labelled by alignment."""

import random
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.pool import RATE
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse
from recipes.detector.scenes import Conversations
from recipes.english.decoding import weigh
from torch_pitchasr.dsp.timeline import Timeline

BATCH_SECONDS, CAUSAL_SHARE = 120, 0.5

Batch = tuple[Tensor, pa.PitchTrack, Tensor, int | None]
"""The bands' roots, the pitch, where there is speech, and the memory of a causal detector."""


def main() -> None:
    options = parse(training_arguments(__doc__, "detector", (*FOLDERS, "rooms"), 5000, 3e-3))
    aligner = pa.Recognizer.english()
    weigh(aligner, 0, 1)
    train, dev = (Conversations(options, part, aligner) for part in ("train", "dev"))
    torch.manual_seed(0)
    detectors = [pa.SpeechDetector(RATE, causal=causal, weights=None) for causal in (False, True)]
    network = started(detectors[0].network, options)

    @torch.no_grad()
    def heard(scenes: Conversations, draw: random.Random, causal: bool | None = None) -> Batch:
        detector = detectors[draw.random() < CAUSAL_SHARE if causal is None else causal]
        waveform, speech = scenes.batch(draw, BATCH_SECONDS)
        return network.roots(waveform), detector.tracker(waveform), speech, detector.memory

    def losses(batch: Batch) -> dict[str, Tensor]:
        roots, track, speech, memory = batch
        logits = network(roots, track, Timeline(None, memory))
        return {"speech": binary_cross_entropy_with_logits(logits, speech)}

    held_out = {
        name: [heard(dev, random.Random(seed), causal) for seed in range(15)]
        for name, causal in (("offline", False), ("causal", True))
    }

    def judge() -> dict[str, float]:
        return {
            name: sum(losses(batch)["speech"].item() for batch in batches) / len(batches)
            for name, batches in held_out.items()
        }

    train_network(network, partial(heard, train), losses, judge, options, "detector")


if __name__ == "__main__":
    main()
