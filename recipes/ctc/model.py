"""A small CTC recogniser of words, behind any front end."""

from typing import Any

import torch
from torch import Tensor, nn
from torchaudio.models import Conformer
from torchaudio.transforms import FrequencyMasking, TimeMasking

from torch_pitchasr.dsp.padding import valid_steps, weighted_mean, zero_padding
from torch_pitchasr.training.trainer import Resumable, one_cycle

STACK, WIDTH = 4, 96


class WordCTC(nn.Module):
    """Log-mels, normalised for each utterance, to a word or the blank every 40 ms."""

    def __init__(self, words: list[str], n_mels: int = 80) -> None:
        super().__init__()
        self.words = ["", *words]
        self.augment = nn.Sequential(
            *(FrequencyMasking(14, True) for _ in range(2)), TimeMasking(12, True, 0.1)
        )
        self.embed = nn.Linear(STACK * n_mels, WIDTH)
        self.encoder = Conformer(
            WIDTH, 2, 2 * WIDTH, 2, 15, dropout=0.1, use_group_norm=True, convolution_first=True
        )
        self.project = nn.Linear(WIDTH, len(self.words))

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        valid = valid_steps(features, lengths)
        centred = features - weighted_mean(features, valid)
        normal = zero_padding(
            centred * (weighted_mean(centred.square(), valid) + 1e-3).rsqrt(), lengths
        )
        if self.training:
            normal = self.augment(normal.transpose(1, 2)[:, None])[:, 0].transpose(1, 2)
        lengths = lengths // STACK
        stacked = normal[:, : int(lengths.max()) * STACK].reshape(
            len(normal), -1, STACK * normal.shape[-1]
        )
        encoded, _ = self.encoder(self.embed(stacked), lengths)
        return self.project(encoded).log_softmax(-1), lengths

    def loss(self, features: Tensor, lengths: Tensor, transcripts: list[tuple[str, ...]]) -> Tensor:
        scores, lengths = self(features, lengths)
        targets = torch.tensor([self.words.index(word) for words in transcripts for word in words])
        counts = torch.tensor([len(words) for words in transcripts])
        total = nn.functional.ctc_loss(
            scores.transpose(0, 1), targets, lengths, counts, reduction="sum", zero_infinity=True
        )
        return total / counts.sum().clamp_min(1)

    def transcribe(self, features: Tensor, lengths: Tensor) -> list[list[str]]:
        scores, lengths = self(features, lengths)
        paths = (
            item[:n].unique_consecutive()
            for item, n in zip(scores.argmax(-1), lengths, strict=True)
        )
        return [[self.words[index] for index in path.tolist() if index] for path in paths]


class CTCTraining(Resumable):
    """With ``frontend``, batches hold waveforms and its learnable settings train with the model."""

    def __init__(
        self, model: WordCTC, steps: int, learning_rate: float, frontend: nn.Module | None = None
    ) -> None:
        super().__init__(f"{steps} {learning_rate}")
        self.model, self.frontend, self.steps, self.learning_rate = (
            model,
            frontend,
            steps,
            learning_rate,
        )

    def configure_optimizers(self) -> Any:
        groups = [{"params": list(self.model.parameters())}]
        if self.frontend is not None:
            groups.append(
                {"params": list(self.frontend.tunables().values()), "lr": 0.02, "weight_decay": 0}
            )
        return one_cycle(
            torch.optim.AdamW(groups, self.learning_rate, weight_decay=0.05), self.steps
        )

    def training_step(self, batch: tuple[Tensor, Tensor, list[tuple[str, ...]]]) -> Tensor:
        inputs, lengths, transcripts = batch
        if self.frontend is not None:
            inputs, lengths, _ = self.frontend(inputs, lengths)
        loss = self.model.loss(inputs.float(), lengths, transcripts)
        self.log("ctc", loss, prog_bar=True)
        return loss
