"""Train the enhancer's network on through whisper-tiny, for the front end `whisper`."""

import random
from collections.abc import Sequence

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse
from recipes.whisper.windows import Sentence, Windows
from torch_pitchasr.pretrained.whisper import Whisper

DEV_WINDOWS = 16
WEIGHTS = {"log_mels": 0.5, "encoder": 1.0, "decoder": 1.0}


def main() -> None:
    folders = *FOLDERS, "common_voice", "rooms"
    options = parse(training_arguments(__doc__, "whisper", folders, 5000, 1.5e-4))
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

    train_network(network, Windows(options, "train").draw, losses, judge, options, "whisper")


if __name__ == "__main__":
    main()
