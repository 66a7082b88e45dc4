"""A recurrent transducer from letters to phones, and its beam search."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

BLANK = 0
"""The output that moves on to the next letter. It also starts every row of phones."""
_EMBEDDING, _ENCODER, _ENCODER_LAYERS, _PREDICTOR, _JOINT = 96, 128, 3, 192, 256
_DROPOUT = 0.3
_MOST_PHONES_A_LETTER, _SPARE_PHONES = 4, 8
_HASH_FACTOR = 0x100000001B3


class Transducer(nn.Module):
    """It reads the letters in order, so that a long word loses none and repeats none.

    Phones are numbered from 1. The words of a batch have the same number of letters.
    """

    def __init__(self, n_letters: int, n_phones: int) -> None:
        super().__init__()
        self.letters = nn.Embedding(n_letters, _EMBEDDING)
        self.encoder = nn.LSTM(
            _EMBEDDING, _ENCODER, _ENCODER_LAYERS, True, True, _DROPOUT, bidirectional=True
        )
        self.phones = nn.Embedding(1 + n_phones, _EMBEDDING)
        self.predictor = nn.LSTM(_EMBEDDING, _PREDICTOR, batch_first=True)
        self.from_letters = nn.Linear(2 * _ENCODER, _JOINT)
        self.from_phones = nn.Linear(_PREDICTOR, _JOINT)
        self.project = nn.Linear(_JOINT, 1 + n_phones)
        self.dropout = nn.Dropout(_DROPOUT)

    def encode(self, letters: Tensor) -> Tensor:
        return self.from_letters(self.dropout(self.encoder(self.letters(letters))[0]))

    def predict(
        self, phones: Tensor, state: tuple[Tensor, ...] | None = None
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        hidden, following = self.predictor(self.phones(phones), state)
        return self.from_phones(self.dropout(hidden)), following

    def join(self, encoded: Tensor, predicted: Tensor) -> Tensor:
        return self.project((encoded + predicted).relu_())

    def forward(self, letters: Tensor, phones: Tensor) -> Tensor:
        """Logits ``(batch, letters, 1 + phones, outputs)``, at each letter after each phone."""
        predicted, _ = self.predict(pad(phones, (1, 0), value=BLANK))
        return self.join(self.encode(letters)[:, :, None], predicted[:, None])


@torch.no_grad()
def beam_search(network: Transducer, letters: Tensor, beam: int) -> tuple[Tensor, Tensor]:
    """Each word's best rows of outputs ``(words, beam, steps)``, and their log probabilities.

    A row's phones are its outputs without the blanks. Each step gives one output, so two rows
    with the same phones are at the same letter, and are merged.
    """
    (n_words, n_letters), encoded = letters.shape, network.encode(letters)
    word = torch.arange(n_words)[:, None]
    outputs = letters.new_zeros(n_words, beam, 0)
    place, hashes = letters.new_zeros(2, n_words, beam)
    scores = pad(encoded.new_zeros(n_words, 1), (0, beam - 1), value=-math.inf)
    predicted, state = network.predict(letters.new_full((n_words * beam, 1), BLANK))
    only_blank = pad(encoded.new_zeros(1), (0, network.project.out_features - 1), value=-math.inf)
    for _ in range((1 + _MOST_PHONES_A_LETTER) * n_letters + _SPARE_PHONES):
        is_done = (place >= n_letters) | scores.isneginf()
        if is_done.all():
            break
        at_letter = encoded[word, place.clamp_max(n_letters - 1)]
        logs = network.join(at_letter, predicted.view_as(at_letter)).log_softmax(-1)
        logs = torch.where(is_done[..., None], only_blank, logs)
        scores, chosen = (scores[..., None] + logs).flatten(1).topk(beam)
        parent, output = chosen // len(only_blank), chosen % len(only_blank)
        is_blank, hashes = output == BLANK, hashes[word, parent]
        outputs = torch.cat([outputs[word, parent], output[..., None]], -1)
        place = place[word, parent] + is_blank
        hashes = torch.where(is_blank, hashes, hashes * _HASH_FACTOR + output)
        scores = _merged(scores, hashes)

        rows, stays = (word * beam + parent).flatten(), is_blank.view(-1, 1)
        predicted, state = predicted[rows], tuple(part[:, rows] for part in state)
        advanced, following = network.predict(output.view(-1, 1), state)
        predicted = torch.where(stays[..., None], predicted, advanced)
        state = tuple(torch.where(stays, *pair) for pair in zip(state, following, strict=True))
    scores, order = scores.where(place >= n_letters, -math.inf).sort(descending=True)
    return outputs[word, order], scores


def _merged(scores: Tensor, hashes: Tensor) -> Tensor:
    """The first row with each hash takes the probability of all that have it."""
    same = hashes[:, :, None] == hashes[:, None]
    totals = scores[:, None].where(same, -math.inf).logsumexp(-1)
    return totals.where(~same.tril(-1).any(-1), -math.inf)
