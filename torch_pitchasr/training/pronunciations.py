"""A pronouncer learns from a lexicon, and is scored on words of it that it never saw."""

import random
import re
import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import jiwer
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torchaudio.functional import rnnt_loss

from torch_pitchasr.io.grammars import read_lexicon
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.transducer import BLANK
from torch_pitchasr.training.networks import NetworkTraining
from torch_pitchasr.training.trainer import SeededBatches, fit

_WORDS_A_BATCH, _LEAST_BATCHES_A_PASS, _LEAST_WORDS_A_BATCH = 256, 40, 16
_LEARNING_RATE, _WEIGHT_DECAY = 4e-3, 0.1
_PACED_STEPS, _COST_OF_A_LETTER_OFF_PACE = 150, 0.3
_FEWEST_WORDS, _MOST_WATCHED = 50, 2000
_STEM_LETTERS = 5
_ENDING = re.compile(r"(?<=...)(ing|ed|er|[aeiouys]|(?<=(.))\2)$")

Entry = tuple[Tensor, Tensor]
"""The numbers of a word's letters and of its phones."""


class PronunciationErrors(NamedTuple):
    """In per cent, of the best guess against the nearest of a word's pronunciations."""

    words: float
    phones: float


def stem(word: str) -> str:
    """What related spellings share: the first letters of a word without its endings."""
    root = re.sub(r"\W", "", word)
    while (shorter := _ENDING.sub("", root)) != root:
        root = shorter
    return root[:_STEM_LETTERS]


def held_out(lexicon: Lexicon, one_in: int, seed: str = "") -> tuple[Lexicon, Lexicon]:
    """Most of the words, and about one in so many. A stem's words stay together."""
    parts = Lexicon(), Lexicon()
    for word, variants in lexicon.items():
        parts[zlib.crc32((seed + stem(word)).encode()) % one_in == 0].add(word, variants)
    return parts


def pronunciation_errors(
    pronouncer: Pronouncer, lexicon: Mapping[str, Sequence[str]]
) -> PronunciationErrors:
    guesses, wrong_words, wrong_phones, phones = pronouncer(lexicon, 1), 0, 0, 0
    for word, variants in lexicon.items():
        (guess,) = guesses.get(word, [""])
        rate, nearest = min((jiwer.wer(variant, guess), variant) for variant in variants)
        wrong_words += rate > 0
        wrong_phones += round(rate * len(nearest.split()))
        phones += len(nearest.split())
    return PronunciationErrors(100 * wrong_words / len(lexicon), 100 * wrong_phones / phones)


class _Entries:
    """Draws batches of words that are equally long, so that the encoder meets no padding."""

    def __init__(self, pronouncer: Pronouncer, lexicon: Lexicon) -> None:
        numbers = {phone: number for number, phone in enumerate(pronouncer.phones, 1)}
        by_length: dict[int, list[Entry]] = defaultdict(list)
        for word, variants in lexicon.items():
            for variant in variants if (letters := pronouncer.numbered(word)) else ():
                phones = torch.tensor([numbers[phone] for phone in variant.split()])
                by_length[len(letters)].append((torch.tensor(letters), phones))
        self.groups = list(by_length.values())
        self.count = sum(map(len, self.groups))
        size = self.count // _LEAST_BATCHES_A_PASS
        self.batch_size = min(max(size, _LEAST_WORDS_A_BATCH), _WORDS_A_BATCH)

    def draw(self, draw: random.Random) -> list[Entry]:
        (group,) = draw.choices(self.groups, list(map(len, self.groups)))
        return draw.sample(group, min(self.batch_size, len(group)))


def _paced(logs: Tensor, n_phones: Tensor) -> Tensor:
    """Charges each phone for its distance from the letter where an even pace would put it.

    Left alone, a young model may give a whole syllable at its first letter. It then cannot tell
    a syllable that it has just given from the same one again, and drops the second.
    """
    _, n_letters, n_places, n_outputs = logs.shape
    due = (torch.arange(n_places) + 0.5) / n_phones[:, None] * n_letters
    distance = (torch.arange(n_letters)[:, None] + 0.5 - due[:, None]).abs()
    is_phone = torch.arange(n_outputs) != BLANK
    return logs - _COST_OF_A_LETTER_OFF_PACE * distance[..., None] * is_phone


def _losses(pronouncer: Pronouncer, batch: list[Entry], step: int) -> dict[str, Tensor]:
    spellings, said = zip(*batch, strict=True)
    letters, phones = torch.stack(spellings), pad_sequence(list(said), batch_first=True)
    lengths = [torch.tensor(list(map(len, rows)), dtype=torch.int32) for rows in (spellings, said)]
    logits, paced = pronouncer.network(letters, phones), step < _PACED_STEPS
    scores = _paced(logits.log_softmax(-1), lengths[1]) if paced else logits
    return {"loss": rnnt_loss(scores, phones.int(), *lengths, BLANK, fused_log_softmax=not paced)}


def train_pronouncer(
    lexicon: Pronunciations | str | Path,
    passes: int = 20,
    checkpoint_dir: str | Path | None = None,
) -> Pronouncer:
    """A model that guesses pronunciations in the letters and phones of any ``lexicon``.

    One word in 40 is held out, and the errors on those are printed after each of the ``passes``.
    """
    name, entries = (
        lexicon if isinstance(lexicon, str | Path) else "the lexicon",
        read_lexicon(lexicon),
    )
    if len(entries) < _FEWEST_WORDS or passes < 1:
        raise ValueError(f"{name}: training takes at least {_FEWEST_WORDS} words, and one pass")
    taught, dev = held_out(entries, 40, "dev")
    watched = {word: dev[word] for word in list(dev)[:: 1 + len(dev) // _MOST_WATCHED]}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        pronouncer = Pronouncer("".join(sorted(set("".join(entries)))), entries.phones())
        examples = _Entries(pronouncer, taught)
        # A small lexicon is heard several times in a pass, or the warm-up would be most of it.
        steps = max(-(-examples.count // examples.batch_size), _LEAST_BATCHES_A_PASS)
        module: NetworkTraining = NetworkTraining(
            pronouncer.network.train(),
            lambda batch: _losses(pronouncer, batch, module.global_step),
            lambda: pronunciation_errors(pronouncer, watched)._asdict() if watched else {},
            passes * steps,
            _LEARNING_RATE,
            _WEIGHT_DECAY,
        )
        module.fingerprint += f" {zlib.crc32(entries.packed())}"
        batches = SeededBatches(examples.draw, steps, module)
        fit(module, batches, passes, "cpu", checkpoint_dir, gradient_clip_val=1.0)
    # Half precision halves the file, and changes hardly a guess.
    pronouncer.network.half().float().eval().requires_grad_(False)
    return pronouncer
