"""A CTC model trained on clean AN4 at 16 kHz, behind plain and denoised log-mels."""

import copy
import random

import torch
from torch import nn

import torch_pitchasr as pa
from recipes.common import arguments, cached, parse, stage
from recipes.ctc.model import CTCTraining, WordCTC
from recipes.noisy_digits.scoring import HEADLINE, accuracy_rows, rotating
from torch_pitchasr.data.augment import change_speed
from torch_pitchasr.data.clips import clip_batches, pad_batch
from torch_pitchasr.data.corpora import an4, load_noises
from torch_pitchasr.data.mixing import in_conditions
from torch_pitchasr.evaluation.protocol import mixtures, score
from torch_pitchasr.evaluation.results import Results
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.training.trainer import SeededBatches, fit

RATE, STEPS_PER_EPOCH, EPOCHS, TUNING_STEPS = 16000, 500, 6, 60


class Plain(nn.Module):
    """Kaldi's log-mels: the front end's own, without its gain."""

    def __init__(self, front: nn.Module) -> None:
        super().__init__()
        self.front = front

    def forward(self, waveform: torch.Tensor, lengths: torch.Tensor) -> tuple:
        return *self.front.analyze(waveform, lengths, masked=False)[:2], None


def batches_of(clips: list[pa.Clip], seconds: float) -> list[tuple]:
    groups = clip_batches(clips, RATE, seconds)
    return [(*pad_batch([c.waveform for c in group]), [c.words for c in group]) for group in groups]


def main() -> None:
    options = parse(arguments(__doc__, "ctc", "an4", "noise/train", "noise/test"))
    speech = an4(options.an4, "train", RATE) + an4(options.an4, "dev", RATE)
    frozen = pa.frontend("fbank-denoised", RATE)
    plain = Plain(frozen)

    def train_clean() -> WordCTC:
        torch.manual_seed(0)
        model = WordCTC(sorted({word for clip in speech for word in clip.words}))
        features = []
        for waveform, lengths, words in batches_of(
            [change_speed(c, s) for c in speech for s in (0.9, 1, 1.1)], 30
        ):
            log_mel, frames, _ = plain(waveform, lengths)
            features.append((log_mel.half(), frames, words))
        module = CTCTraining(model, EPOCHS * STEPS_PER_EPOCH, 3e-3)
        stream = SeededBatches(lambda draw: draw.choice(features), STEPS_PER_EPOCH, module)
        fit(module, stream, EPOCHS, "cpu", options.out / "clean", True, gradient_clip_val=2.0)
        return model.eval()

    def tune_jointly() -> tuple[WordCTC, nn.Module]:
        """Both are tuned on speech in the training noises, so this row is not clean-trained."""
        torch.manual_seed(0)
        front = pa.frontend(
            "fbank-denoised", RATE, learnable=True, threshold=[0.0] * 80, slope=[1.0] * 80
        )
        noises = list(load_noises(options.noise_train, RATE).values())
        noisy = batches_of(in_conditions(speech, noises, (float("inf"), *HEADLINE), RATE), 30)
        module = CTCTraining(copy.deepcopy(model).train(), TUNING_STEPS, 3e-4, front)
        fit(
            module,
            random.Random(0).choices(noisy, k=TUNING_STEPS),
            1,
            progress=True,
            gradient_clip_val=2.0,
        )
        return module.model.eval(), front

    with stage("training"):
        model = cached(options.out / "clean.pickle", train_clean)
        tuned_model, tuned = cached(options.out / "joint.pickle", tune_jointly)
    conditions = mixtures(
        an4(options.an4, "test", RATE), load_noises(options.noise_test, RATE), HEADLINE, RATE
    )
    test = list(rotating(conditions, 16))

    @torch.no_grad()
    def scored(network: WordCTC, front: nn.Module) -> Results:
        return score(
            (b.condition, b.clips, network.transcribe(*front(b.waveform, b.lengths)[:2]))
            for b in test
        )

    with stage("scoring"):
        results = {
            "plain log-mels": scored(model, plain),
            "fbank-denoised, frozen": scored(model, frozen),
            "fbank-denoised, tuned jointly in noise": scored(tuned_model, tuned),
        }
    lines = [accuracy_rows(results, baseline="plain log-mels")]
    errors = {name: 100 - found.accuracy().value for name, found in results.items()}
    lines += [
        f"{name}: {100 * (1 - e / errors['plain log-mels']):.1f} % fewer errors"
        for name, e in errors.items()
    ]
    lines += [
        f"{name}: {p.min():.2f} to {p.max():.2f} after tuning"
        for name, p in tuned.tunables().items()
    ]
    write_text(options.out / "results.md", "\n".join(lines) + "\n")
    print(*lines, sep="\n")


if __name__ == "__main__":
    main()
