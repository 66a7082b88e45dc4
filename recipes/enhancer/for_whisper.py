"""The front end `whisper`'s weights: the enhancer's, trained on through all of whisper-tiny."""

import argparse
import random
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad.training import started, train_network
from recipes.enhancer.windows import Sentence, Windows
from torch_pitchasr.pretrained.whisper import Whisper

DEV_WINDOWS = 16
WEIGHTS = {"log_mels": 0.5, "encoder": 1.0, "decoder": 1.0}


def train_for_whisper(options: argparse.Namespace) -> None:
    torch.manual_seed(0)
    front = pa.frontend("whisper", weights="v3")
    network = started(front.mask.network, options)
    whisper = Whisper("openai/whisper-tiny", "en").eval().requires_grad_(False)

    def plain(waveform: Tensor) -> Tensor:
        return front.logarithm(front.spectrum(waveform[None]))[0]

    def distances(sentences: Sequence[Sentence]) -> dict[str, Tensor]:
        made = [front(sentence.noisy[None]).features[0] for sentence in sentences]
        clean = [plain(sentence.clean) for sentence in sentences]
        with torch.autocast("cpu", torch.bfloat16, enabled=options.bfloat16):
            encoder, decoder = whisper.distances(made, clean, [each.text for each in sentences])
        log_mels = (torch.cat(made) - torch.cat(clean)).abs().mean()
        return {"log_mels": log_mels, "encoder": encoder, "decoder": decoder}

    def losses(sentences: Sequence[Sentence]) -> dict[str, Tensor]:
        return {name: WEIGHTS[name] * value for name, value in distances(sentences).items()}

    dev = Windows(options, "dev")
    held_out = [dev.draw(random.Random(seed)) for seed in range(DEV_WINDOWS)]

    def judge() -> dict[str, float]:
        found = list(map(distances, held_out))
        return {name: sum(each[name].item() for each in found) / len(found) for name in found[0]}

    draw = Windows(options, "train").draw
    train_network(network, draw, losses, judge, options, "enhancer-whisper")
