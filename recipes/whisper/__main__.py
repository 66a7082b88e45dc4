"""Train the imputation of Whisper's log-mels through whisper-tiny, behind the packaged enhancer."""

import random
from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torch_pitchasr as pa
from recipes.broad.corpora import FOLDERS
from recipes.broad.training import started, train_network, training_arguments
from recipes.common import parse
from recipes.whisper.windows import Sentence, Windows
from torch_pitchasr.pretrained.whisper import Whisper

DEV_WINDOWS = 16


def main() -> None:
    folders = *FOLDERS, "common_voice", "rooms"
    parser = training_arguments(__doc__, "whisper", folders, 6000, 1.5e-3)
    parser.add_argument(
        "--moving", nargs="+", choices=["imputation", "mask"], default=["imputation"]
    )
    for name, weight in ("log-mels", 1.0), ("encoder", 1.0), ("decoder", 0.3):
        parser.add_argument(f"--{name}", type=float, default=weight, help="the weight of its loss")
    options = parse(parser)
    torch.manual_seed(0)
    front = pa.frontend("whisper", compensation=pa.nn.MaskGain(2))
    front.compensation = pa.nn.WhisperImputation(front.spectrum, None).requires_grad_(False)
    parts = {"imputation": front.compensation.network, "mask": front.mask.network}
    moving = [parts[name] for name in options.moving]
    network = started(moving[0] if len(moving) == 1 else nn.ModuleList(moving), options)
    whisper = Whisper("openai/whisper-tiny", "en").eval().requires_grad_(False)

    def plain(waveform: Tensor) -> Tensor:
        return front.logarithm(front.spectrum(waveform[None]))[0]

    def distances(made: list[Tensor], sentences: Sequence[Sentence]) -> dict[str, Tensor]:
        clean = [plain(sentence.clean) for sentence in sentences]
        with torch.autocast("cpu", torch.bfloat16, enabled=options.bfloat16):
            encoder, decoder = whisper.distances(made, clean, [each.text for each in sentences])
        log_mels = (torch.cat(made) - torch.cat(clean)).abs().mean()
        return {"log_mels": log_mels, "encoder": encoder, "decoder": decoder}

    def denoised(sentences: Sequence[Sentence]) -> dict[str, Tensor]:
        return distances([front(each.noisy[None]).features[0] for each in sentences], sentences)

    def losses(sentences: Sequence[Sentence]) -> dict[str, Tensor]:
        return {name: getattr(options, name) * value for name, value in denoised(sentences).items()}

    dev = Windows(options, "dev")
    held_out = [dev.draw(random.Random(seed)) for seed in range(DEV_WINDOWS)]

    def judge() -> dict[str, float]:
        found = list(map(denoised, held_out))
        return {name: sum(each[name].item() for each in found) / len(found) for name in found[0]}

    train_network(network, Windows(options, "train").draw, losses, judge, options, "whisper")


if __name__ == "__main__":
    main()
