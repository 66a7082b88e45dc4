"""What mask and pitch bring to a neural recogniser, and what tuning brings to a frozen one."""

import argparse
from collections.abc import Callable
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

import torch_pitchasr as pa
from recipes import held_out
from recipes.broad.corpora import FOLDERS
from recipes.broad.pool import RATE
from recipes.common import arguments, parse, stage
from recipes.ctc.model import LetterCTC, ctc_loss, spell
from recipes.ctc.training import NoisySentences, Twins
from recipes.noisy_digits.scoring import accuracy_rows
from torch_pitchasr.evaluation import Condition, Results, score

SNRS, SAVED_EVERY = (None, 20.0, 10.0, 5.0, 0.0), 200
QUIETLY = {"logger": False, "enable_model_summary": False, "enable_progress_bar": False}


def trained_twins(options: argparse.Namespace) -> Twins:
    torch.manual_seed(0)
    twins, last = Twins(options.steps), options.out / "last.ckpt"
    resumed = last if last.exists() else None
    done = torch.load(last)["global_step"] if resumed else 0
    batches = DataLoader(NoisySentences(options, "train", range(done, done + options.steps)), None)
    saving = ModelCheckpoint(
        options.out, "last", every_n_train_steps=SAVED_EVERY, enable_version_counter=False
    )
    trainer = lightning.Trainer(max_steps=options.steps, callbacks=saving, **QUIETLY)
    trainer.fit(twins, batches, ckpt_path=resumed)
    return twins.eval()


def tuned_for(model: LetterCTC, options: argparse.Namespace) -> pa.nn.Frontend:
    front = pa.frontend("fbank-denoised")
    tuning = pa.FrontendTuning(front, model, ctc_loss, per_channel=True, networks=True)
    batches = (
        DataLoader(NoisySentences(options, part, range(count)), None)
        for part, count in (("train", 100), ("dev", 10))
    )
    lightning.Trainer(
        max_epochs=1, val_check_interval=20, enable_checkpointing=False, **QUIETLY
    ).fit(tuning, *batches)
    return front


def main() -> None:
    parser = arguments(__doc__, "ctc", *FOLDERS, "dns")
    parser.add_argument("--steps", type=int, default=3000)
    options = parse(parser)
    with stage("training"):
        twins = trained_twins(options)
    clips, noises = held_out.test_clean(options, 10), held_out.dns_noises(options)
    letters = [clip._replace(words=tuple("|".join(clip.words))) for clip in clips]

    @torch.no_grad()
    def scored(model: LetterCTC, front: Callable[..., Any]) -> Results:
        decoded = []
        for snr in SNRS:
            for batch in pa.data.clip_batches(held_out.in_noises(letters, noises, snr), RATE, 40):
                texts = spell(model, front(*pa.data.pad_batch([clip.waveform for clip in batch])))
                condition = Condition() if snr is None else Condition("dns", snr)
                decoded.append((condition, batch, [list("|".join(text.split())) for text in texts]))
        return score(decoded)

    plain, kaldi = (
        twins.models["plain"],
        pa.frontend("fbank-denoised", mask=None, compensation=None),
    )
    with stage("scoring"):
        results = {
            "plain log-mels": scored(plain, kaldi),
            "with mask and pitch": scored(twins.models["ours"], twins.front),
            "the first, frozen, behind fbank-denoised": scored(
                plain, pa.frontend("fbank-denoised")
            ),
            "the same, with the front end tuned": scored(plain, tuned_for(plain, options)),
        }
    print(accuracy_rows(results, baseline="plain log-mels"))


if __name__ == "__main__":
    main()
