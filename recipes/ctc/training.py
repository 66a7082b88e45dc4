"""One network on plain log-mels and its twin on ours, trained on the very same noisy batches."""

import argparse
import random
from typing import Any

import lightning
import torch
from torch import Tensor, nn

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE
from recipes.broad.scenes import Studio
from recipes.ctc.model import N_MELS, LetterCTC, ctc_loss

BATCH_SECONDS = 45
Batch = tuple[Tensor, Tensor, list[str]]


def with_mask_and_pitch() -> pa.nn.Frontend:
    """Kaldi's 80 log-mels as they are, three channels of pitch, and the enhancer's gain in each."""
    pitch = pa.nn.PitchFeatures(pa.nn.Framing(RATE, 0.025))
    return pa.frontend(
        "fbank-denoised", attenuation=40, compensation=None, features=pitch, append_mask=True
    )


class NoisySentences(torch.utils.data.Dataset):
    """Batch number n is always the same, so a run can be resumed."""

    def __init__(self, options: argparse.Namespace, part: str, numbers: range) -> None:
        self.studio, self.pool = Studio(options, part, RATE), corpora.speech(options, part)
        read = [
            r for r in self.pool.recordings if r.corpus == "librispeech" and r.length < 17 * RATE
        ]
        self.sentences, self.numbers = sorted(read, key=lambda r: r.length), numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Batch:
        draw, studio, waveforms = random.Random(self.numbers[index]), self.studio, []
        first = draw.randrange(len(self.sentences) - 40)
        similar = self.sentences[first : first + 40]
        chosen = draw.sample(similar, min(40, BATCH_SECONDS * RATE // similar[-1].length))
        for recording in chosen:
            speed, gains = 2 ** draw.gauss(0, 0.08), studio.channel(draw, 0.6, telephone=False)
            samples = round(1.02 * recording.length / speed)
            voice = studio.voice(
                studio.take(self.pool, recording, samples, speed, 0), samples, gains, draw, 0.1
            )
            snr = draw.uniform(-3, 20) if draw.random() < 0.85 else 50
            waveforms.append(
                0.02 * torch.tensor(voice + 10 ** (-snr / 20) * studio.noise(samples, gains, draw))
            )
        return *pa.data.pad_batch(waveforms), [" ".join(recording.words) for recording in chosen]


class Twins(lightning.LightningModule):
    def __init__(self, steps: int) -> None:
        super().__init__()
        self.front, self.steps = with_mask_and_pitch(), steps
        sizes = {"plain": N_MELS, "ours": self.front.n_features}
        self.models = nn.ModuleDict({name: LetterCTC(size) for name, size in sizes.items()})

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(
            self.models.parameters(), 2e-3, (0.9, 0.98), weight_decay=0.03
        )
        rate = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / 100, 1, 2 * (1 - step / self.steps))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": rate, "interval": "step"}}

    def training_step(self, batch: Batch) -> Tensor:
        features, frames, _ = self.front(*batch[:2])
        inputs = {"plain": features[..., :N_MELS], "ours": features}
        losses = {
            name: ctc_loss(self.models[name], (x, frames), batch[2]) for name, x in inputs.items()
        }
        self.log_dict(losses, prog_bar=True, batch_size=1)
        return sum(losses.values())

    def on_before_optimizer_step(self, _optimizer: Any) -> None:
        for model in self.models.values():
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
