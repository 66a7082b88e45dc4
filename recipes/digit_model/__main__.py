"""Rebuild the packaged mask network, speech prior and digit recogniser. No test data is read."""

import random

import torch
from safetensors.torch import save

import torch_pitchasr as pa
from recipes.common import arguments, cached, parse, save_network, stage, training_noises
from recipes.digit_model.mask import digit_string, noisy_batches, train_mask
from recipes.digit_model.system import HYBRID, with_mask
from recipes.noisy_digits.data import material, perturbed
from recipes.noisy_digits.models import Models
from recipes.noisy_digits.scoring import dev_bench
from torch_pitchasr.data.corpora import an4
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.masks.learned import LearnedMask
from torch_pitchasr.training.masks import MaskBatch
from torch_pitchasr.training.prior import train_prior

STRINGS, ORACLE_EPOCHS, DECODER_EPOCHS = 3200, 8, 3


def main() -> None:
    options = parse(arguments(__doc__, "digit_model", "an4", "fsdd", "noise/train"))
    out, speech = options.out, material(options)
    models = Models(speech, out / "models")

    def prepare() -> list[MaskBatch]:
        draw, front, general = (
            random.Random(0),
            pa.frontend("md-learned"),
            an4(options.an4, "train"),
        )
        noises = training_noises(options.noise_train, general)
        strings = [digit_string(speech, draw) for _ in range(STRINGS)]
        return noisy_batches(strings, noises, front, draw) + noisy_batches(
            general * 2, noises, front, draw
        )

    with stage("mixtures"):
        batches = cached(out / "mixtures.pickle", prepare)
    with stage("training on the oracle"):
        torch.manual_seed(0)
        mask = train_mask(LearnedMask(None), batches, ORACLE_EPOCHS, out / "oracle")
        save_network(mask.network, out / "mask-oracle.safetensors")
    with stage("training through the decoder"):
        # The draft HMM has seen less of this speech, so it errs as it will on new voices.
        draft = with_mask(models.get(HYBRID, final=False), mask)
        train_mask(draft.frontend.refine, batches, DECODER_EPOCHS, out / "decoder", draft)
        mask = draft.frontend.refine
        save_network(mask.network, out / "mask.safetensors")
    with stage("the prior"):
        prior = train_prior(
            perturbed(speech.train, speech.fsdd[::3], (0.93, 1.07)), pa.frontend("fbank")
        )
        write_bytes(out / "speech_prior.safetensors", save(prior))
    recognizer = with_mask(models.get(HYBRID, final=True), mask)
    recognizer.hmm.word_penalty = dev_bench(speech, out).best_penalty(draft)
    recognizer.save(out / "digits.safetensors")
    print(f"Wrote {out / 'digits.safetensors'}, word penalty {recognizer.hmm.word_penalty:g}")


if __name__ == "__main__":
    main()
