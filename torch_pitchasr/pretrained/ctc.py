"""A CTC model of transformers, as a search sees it: scores for its tokens, and words in those."""

import string
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.pretrained.loading import load, name_of, own_extractor
from torch_pitchasr.search.ctc_topology import CTCTopology
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.grammar import WordArc
from torch_pitchasr.search.hmm_topology import Speller
from torch_pitchasr.search.paths import Span, Spoken
from torch_pitchasr.search.word_model import WordModel
from torch_pitchasr.text.lexicon import Lexicon, Pronunciations
from torch_pitchasr.text.pronouncer import Pronouncer
from torch_pitchasr.text.vocabulary import Vocabulary

_WORD_START = "\N{LOWER ONE EIGHTH BLOCK}"
"""SentencePiece's mark."""
_ANY_SPEECH_PENALTY = 1.5
"""A token takes about one frame in three, so a frame of other talk costs less than an HMM's."""


class Spellings(Mapping[str, list[str]]):
    """Any word in a tokenizer's tokens, after those that were given. It lists only the given."""

    def __init__(self, tokenizer: Any, given: Lexicon) -> None:
        self.tokenizer, self.given = tokenizer, given
        self.usable = tokenizer.get_vocab().keys() - {tokenizer.unk_token, tokenizer.pad_token}

    def __getitem__(self, word: str) -> list[str]:
        for cased in word, word.upper():
            tokens = self.tokenizer.tokenize(cased)
            if tokens and self.usable.issuperset(tokens) and " " not in word:
                return list(dict.fromkeys([*self.given.get(word, ()), " ".join(tokens)]))
        return self.given[word]

    def __iter__(self) -> Iterator[str]:
        return iter(self.given)

    def __len__(self) -> int:
        return len(self.given)


class CTCModel(nn.Module, WordModel):
    """``(batch, samples)`` to log probabilities ``(batch, frames, tokens)``, and their lengths."""

    writes_freely, frames_of_a_syllable = True, 3
    model: Any

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.name = name_of(model)
        self.model = model if isinstance(model, nn.Module) else load("AutoModelForCTC", self.name)
        self.tokenizer, self.extractor = load("AutoTokenizer", self.name), own_extractor(self.name)
        self.decoder = Decoder(any_speech_penalty=_ANY_SPEECH_PENALTY)
        self.lexicon = Spellings(self.tokenizer, Lexicon())
        names = self.tokenizer.convert_ids_to_tokens(list(range(self.model.config.vocab_size)))
        self.tokens = [name or f"<{number}>" for number, name in enumerate(names)]
        self.blank = self.model.config.pad_token_id
        separator = getattr(self.tokenizer, "word_delimiter_token", None)
        self.separator = separator if separator in self.tokens else None
        rate = self.extractor.sampling_rate
        hop = getattr(self.model.config, "inputs_to_logits_ratio", None)
        if not hop or self.extractor.model_input_names[0] != "input_values":
            hop = self._measured_hop(rate)
        self.framing = Framing(rate, 1.25 * hop / rate, hop / rate)

    @torch.no_grad()
    def _measured_hop(self, rate: int) -> int:
        short, long = (len(self._logits(self.like.new_zeros(s * rate))) for s in (1, 5))
        return round(4 * rate / (long - short))

    @property
    def like(self) -> Tensor:
        return torch.empty(0, device=self.model.device)

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """An item at a time, since padding changes the results of many such models."""
        items = (own[:length] for own, length in zip(waveform, lengths.tolist(), strict=True))
        scores = [self._logits(item).float().log_softmax(-1) for item in items]
        frames = torch.tensor(list(map(len, scores)), device=waveform.device)
        return pad_batch(scores)[0], frames

    def _logits(self, samples: Tensor) -> Tensor:
        """Only a model that takes the waveform itself lets a gradient through."""
        extractor, rate = self.extractor, self.extractor.sampling_rate
        samples = nn.functional.pad(samples, (0, max(0, rate // 10 - len(samples))))
        if extractor.model_input_names[0] != "input_values":
            made = extractor(
                samples.detach().cpu().numpy(), sampling_rate=rate, return_tensors="pt"
            )
            return self.model(**made.to(self.model.device, self.model.dtype)).logits[0]
        if getattr(extractor, "do_normalize", False):
            samples = (samples - samples.mean()) / (samples.var(correction=0) + 1e-7).sqrt()
        return self.model(samples[None].to(self.model.dtype)).logits[0]

    @property
    def topology(self) -> CTCTopology:
        return CTCTopology(self.tokens, self.blank, self.separator)

    @property
    def vocabulary(self) -> Vocabulary:
        """Numerals are read in English only by a model that has just its letters."""
        letters = {c for token in self.tokens for c in token.lower() if c.isalpha()}
        return Vocabulary(self.lexicon, reads_english=letters <= set(string.ascii_lowercase))

    @property
    def words(self) -> list[str]:
        return list(self.lexicon)

    def speller(self) -> Speller:
        topology, listed = self.topology, self.vocabulary.listed
        return lambda word: [topology.spelling(tokens.split()) for tokens in listed(word)]

    def _refusal(self, unknown: list[str]) -> str:
        return f"{self.name} has no tokens for {unknown[0]!r}; write it as it is said"

    def with_pronunciations(self, pronunciations: Pronunciations | Pronouncer) -> "CTCModel":
        if isinstance(pronunciations, Pronouncer):
            raise ValueError("a CTC model spells words itself, and takes no pronouncer")
        extended, given = self.with_own_decoder(), Lexicon(self.lexicon.given)
        for word, variants in Lexicon(pronunciations).items():
            if unknown := set(" ".join(variants).split()) - self.lexicon.usable:
                raise ValueError(f"{word}: {self.name} has no token {min(unknown)!r}")
            given.add(word, variants)
        extended.lexicon = Spellings(self.tokenizer, given)
        return extended

    def free_words(self, best: Sequence[int]) -> list[Spoken]:
        """Those that each frame's best token spells."""
        rows: list[list[Span]] = [[]]
        special, start = set(self.tokenizer.all_special_ids) | {self.blank}, 0
        for token, frames in groupby(best):
            name, end = self.tokens[token], start + len(list(frames))
            if name == self.separator or name.startswith(_WORD_START):
                rows.append([])
            if name != self.separator and token not in special:
                rows[-1].append(Span(token, start, end))
            start = end
        texts = ("".join(self.tokens[span.unit] for span in row).strip(_WORD_START) for row in rows)
        return [
            Spoken(text.lower(), (), row, arc=WordArc(0, 1, text.lower()))
            for text, row in zip(texts, rows, strict=True)
            if text
        ]

    def phrase_confidence(self, words: Sequence[Spoken]) -> float:
        """Its words are sure or they are not, so the least sure one counts."""
        return float(np.min([word.confidence for word in words]))
