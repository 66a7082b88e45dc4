"""Someone's recogniser behind a front end: what it writes, and losses through it."""

import re
from collections.abc import Sequence
from typing import Any

import jiwer
import torch
from torch import Tensor, nn
from torch.nn.functional import ctc_loss, kl_div

from torch_pitchasr.frontends import FrontendOutput
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.pretrained.loading import is_whisper, name_of, own_extractor
from torch_pitchasr.pretrained.whisper import Whisper
from torch_pitchasr.text.readings import readings
from torch_pitchasr.text.tokens import is_note, tokenize

_DECODER_WEIGHT = 0.3
"""Beside the encoder's distance."""


class FrozenModel(nn.Module):
    """Its methods take each item's own part of what a front end or an enhancer gives."""

    name: str
    batch_seconds: float
    longest_seconds = 30.0
    extractor: Any

    def items(self, made: FrontendOutput | Tensor, lengths: Tensor) -> list[Tensor]:
        values, counts = made[:2] if isinstance(made, FrontendOutput) else (made, lengths)
        return [own[:count] for own, count in zip(values, counts.tolist(), strict=True)]

    def transcribe(self, item: Tensor) -> str:
        raise NotImplementedError

    def target(self, text: str, item: Tensor) -> str:
        """A transcript as this model would write it."""
        raise NotImplementedError

    def text_loss(self, items: Sequence[Tensor], texts: Sequence[str]) -> Tensor:
        raise NotImplementedError

    def distance(
        self, items: Sequence[Tensor], clean: Sequence[Tensor], texts: Sequence[str]
    ) -> Tensor:
        """From what it makes of the ``clean`` items, for which it wrote ``texts``."""
        raise NotImplementedError

    def normalized(self, text: str) -> list[str]:
        """The words that are compared, by Whisper's normaliser."""
        from transformers.models.whisper import english_normalizer as normalizers

        if self.is_english:
            return normalizers.EnglishTextNormalizer({})(text).split()
        return normalizers.BasicTextNormalizer()(text).split()

    @property
    def is_english(self) -> bool:
        raise NotImplementedError


class FrozenWhisper(FrozenModel):
    batch_seconds = 30.0

    def __init__(self, model: Any, language: str | None) -> None:
        super().__init__()
        self.name = name_of(model)
        self.whisper, self.extractor = Whisper(model, language), own_extractor(self.name)

    @property
    def is_english(self) -> bool:
        return self.whisper.language == "en"

    def transcribe(self, item: Tensor) -> str:
        self.whisper.detect_language([item])
        return self.whisper.transcribe(item)

    def target(self, text: str, item: Tensor) -> str:
        """With its own capitals and punctuation, or the front end would be taught a style."""
        own, given = tokenize(self.transcribe(item)), tokenize(text)
        if not own or not given:
            return text
        has_style = not (text.isupper() or text.islower())
        words = [token.text if has_style else token.word for token in given]
        right, written = (
            " ".join(t.word.replace(" ", "_") for t in tokens) for tokens in (given, own)
        )
        for chunk in jiwer.process_words(right, written).alignments[0]:
            if chunk.type == "equal":
                heard = own[chunk.hyp_start_idx : chunk.hyp_end_idx]
                words[chunk.ref_start_idx : chunk.ref_end_idx] = [token.text for token in heard]
        return " ".join(words)

    def text_loss(self, items: Sequence[Tensor], texts: Sequence[str]) -> Tensor:
        return self.whisper.text_loss(items, texts)

    def distance(
        self, items: Sequence[Tensor], clean: Sequence[Tensor], texts: Sequence[str]
    ) -> Tensor:
        encoder, decoder = self.whisper.distances(items, clean, texts)
        return encoder + _DECODER_WEIGHT * decoder


class FrozenCTC(FrozenModel):
    batch_seconds = 12.0

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.ctc = CTCModel(model)
        self.name, self.extractor = self.ctc.name, self.ctc.extractor
        if self.extractor.model_input_names[0] != "input_values":
            raise ValueError(f"{self.name} makes its features in NumPy, which stops gradients")

    @property
    def is_english(self) -> bool:
        return self.ctc.vocabulary.reads_english

    def _scores(self, item: Tensor) -> Tensor:
        return self.ctc(item[None], torch.tensor([len(item)]))[0][0]

    @torch.no_grad()
    def transcribe(self, item: Tensor) -> str:
        best = self._scores(item).argmax(-1).tolist()
        return " ".join(word.word for word in self.ctc.free_words(best))

    def target(self, text: str, item: Tensor) -> str:
        """Its tokens. A numeral gets its usual reading, and what has no tokens is left out."""
        listed, words = self.ctc.vocabulary.listed, []
        for token in (token for token in tokenize(text) if not is_note(token.word)):
            usual = [ways[0] for ways in readings(token.text)] if self.is_english else []
            said = [token.word] if listed(token.word) else re.findall(r"\S+", " ".join(usual))
            words += [listed(word)[0] for word in said if listed(word)]
        return f" {self.ctc.separator or ''} ".join(words)

    def text_loss(self, items: Sequence[Tensor], texts: Sequence[str]) -> Tensor:
        numbers, total, count = self.ctc.topology.numbers, [], 1
        for item, text in zip(items, texts, strict=True):
            scores, tokens = self._scores(item), [numbers[name] for name in text.split()]
            sizes = torch.tensor(len(scores)), torch.tensor(len(tokens))
            wanted = torch.tensor(tokens, dtype=torch.long, device=scores.device)
            total.append(
                ctc_loss(scores, wanted, *sizes, self.ctc.blank, "sum", zero_infinity=True)
            )
            count += len(tokens)
        return torch.stack(total).sum() / count

    def distance(
        self, items: Sequence[Tensor], clean: Sequence[Tensor], texts: Sequence[str]
    ) -> Tensor:
        with torch.no_grad():
            wanted = torch.cat(list(map(self._scores, clean)))
        found = torch.cat(list(map(self._scores, items)))
        return kl_div(found, wanted, reduction="batchmean", log_target=True)


def frozen_model(model: Any, language: str | None) -> FrozenModel:
    return FrozenWhisper(model, language) if is_whisper(model) else FrozenCTC(model)
