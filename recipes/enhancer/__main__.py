"""Train the packaged enhancer on the broad data."""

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
from recipes.enhancer.examples import Examples
from torch_pitchasr.training.enhancement import EnhancementBatch, enhancement_losses

BATCH_SECONDS, CAUSAL_SHARE = 48, 0.2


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
    enhancers: dict[bool, pa.Enhancer], noisy: Tensor, clean: Tensor
) -> dict[str, float]:
    scores = {}
    for causal, enhancer in enhancers.items():
        made = torch.cat([enhancer(part) for part in noisy.split(10)])
        pairs = zip(clean.numpy(), made.numpy(), strict=True)
        scores["causal " * causal + "PESQ"] = np.mean([pesq(RATE, *pair, "wb") for pair in pairs])
        ratios = clean.square().sum(1) / (made - clean).square().sum(1)
        scores["causal " * causal + "SDR"] = 10 * ratios.log10().mean().item()
    return scores


def main() -> None:
    parser = training_arguments(__doc__, "enhancer", FOLDERS, 20_000, 3e-3)
    parser.add_argument("--tracker", default="v2", help="the tracker's weights")
    parser.add_argument("--without-pitch", action="store_true", help="the ablation")
    options = parse(parser)
    examples, dev = Examples(options, "train"), Examples(options, "dev").listening_set(60)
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

    @torch.no_grad()
    def make_batch(draw: random.Random) -> EnhancementBatch:
        (noisy, clean), causal = examples.batch(draw, BATCH_SECONDS), draw.random() < CAUSAL_SHARE
        return EnhancementBatch(noisy, clean, enhancers[causal].tracker(0.02 * noisy), causal)

    train_network(
        network,
        make_batch,
        partial(enhancement_losses, network),
        partial(dev_scores, enhancers, *dev),
        options,
        "enhancer-without-pitch" if options.without_pitch else "enhancer",
    )


if __name__ == "__main__":
    main()
