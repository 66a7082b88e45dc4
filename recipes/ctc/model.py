"""A small CTC recogniser of letters, which takes the features of any front end."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

LETTERS = "_ 'abcdefghijklmnopqrstuvwxyz"
STACK, WIDTH, N_MELS = 3, 256, 80


class LetterCTC(nn.Module):
    """The first ``N_MELS`` channels are log-mels, and lose their mean. A letter takes 30 ms."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.embed = nn.Linear(STACK * n_features, WIDTH)
        self.layers = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(3 * WIDTH), nn.Linear(3 * WIDTH, WIDTH), nn.GELU())
            for _ in range(7)
        )
        self.project = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, len(LETTERS)))

    def forward(self, features: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        valid = (torch.arange(features.shape[1]) < lengths[:, None])[..., None]
        log_mels, rest = features[..., :N_MELS], features[..., N_MELS:]
        centred = (log_mels - log_mels.sum(1, keepdim=True) / lengths[:, None, None]) * valid / 3
        hidden = self.embed(torch.cat([centred, rest], -1).unfold(1, STACK, STACK).flatten(2))
        for index, layer in enumerate(self.layers):
            step, hidden = 1 + index % 2, hidden * valid[:, STACK - 1 :: STACK]
            padded = nn.functional.pad(hidden, (0, 0, step, step))
            hidden = hidden + layer(
                torch.cat([padded[:, : -2 * step], hidden, padded[:, 2 * step :]], -1)
            )
        return self.project(hidden).log_softmax(-1), lengths // STACK


def ctc_loss(model: LetterCTC, out: Sequence[Tensor], texts: Sequence[str]) -> Tensor:
    """``out`` is a front end's output."""
    scores, lengths = model(*out[:2])
    targets = torch.tensor([LETTERS.index(letter) for text in texts for letter in text])
    counts = torch.tensor(list(map(len, texts)))
    return nn.functional.ctc_loss(
        scores.transpose(0, 1), targets, lengths, counts, zero_infinity=True
    )


def spell(model: LetterCTC, out: Sequence[Tensor]) -> list[str]:
    scores, lengths = model(*out[:2])
    paths = (
        item[:n].unique_consecutive() for item, n in zip(scores.argmax(-1), lengths, strict=True)
    )
    return ["".join(LETTERS[index] for index in path.tolist() if index) for path in paths]
