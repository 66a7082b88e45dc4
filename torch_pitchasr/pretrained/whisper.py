"""Whisper behind our features: what it hears in them, and losses through it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, gelu, kl_div, mse_loss

from torch_pitchasr.features.whisper import silence_level
from torch_pitchasr.pretrained.loading import load, name_of

WINDOW_FRAMES = 3000
_TOKENS_A_FRAME, _SPARE_TOKENS = 0.07, 4
"""Whisper may repeat itself in noise until it is stopped."""


def encoded(encoder: Any, features: Tensor) -> Tensor:
    """``(batch, frames, n_mels)`` of up to 30 s. Its own ``forward`` takes exactly that long."""
    hidden = gelu(encoder.conv2(gelu(encoder.conv1(features.mT.to(encoder.dtype))))).mT
    hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
    for layer in encoder.layers:
        hidden = layer(hidden, None)
    return encoder.layer_norm(hidden)


def window(items: Sequence[Tensor]) -> Tensor:
    """``(1, WINDOW_FRAMES, n_mels)``: these features one after another, and then silence."""
    joined = torch.cat(list(items))[None, :WINDOW_FRAMES]
    silence = silence_level(joined, None)
    rest = silence.expand(1, WINDOW_FRAMES - joined.shape[1], joined.shape[2])
    return torch.cat([joined.maximum(silence), rest], 1)


class Whisper(nn.Module):
    """A window costs the same however little it holds, so the losses join their items in one."""

    def __init__(self, model: Any, language: str | None = None) -> None:
        super().__init__()
        name = name_of(model)
        self.model: Any = (
            model if isinstance(model, nn.Module) else load("AutoModelForSpeechSeq2Seq", name)
        )
        self.tokenizer = load("AutoTokenizer", name, clean_up_tokenization_spaces=False)
        self.languages = getattr(self.model.generation_config, "lang_to_id", None) or {}
        if language and self.languages and f"<|{language}|>" not in self.languages:
            raise ValueError(f"{name} has no language {language!r}; give a code such as en")
        self.language = language if self.languages else "en"

    @torch.no_grad()
    def detect_language(self, items: Sequence[Tensor]) -> None:
        """Unless it was given."""
        if self.language is None:
            found = self.model.detect_language(window(items).mT.to(self.model.dtype))
            self.language = self.tokenizer.convert_ids_to_tokens(int(found)).strip("<|>")

    @property
    def _prompt(self) -> list[int]:
        task = [f"<|{self.language}|>", "<|transcribe|>"] if self.languages else []
        names = ["<|startoftranscript|>", *task, "<|notimestamps|>"]
        return self.tokenizer.convert_tokens_to_ids(names)

    @torch.no_grad()
    def transcribe(self, features: Tensor) -> str:
        """Greedily, of one item's ``(frames, n_mels)``."""
        task = {"language": self.language, "task": "transcribe"} if self.languages else {}
        most = _SPARE_TOKENS + round(_TOKENS_A_FRAME * len(features))
        given = window([features]).mT.to(self.model.dtype)
        everything = torch.ones_like(given[:, 0], dtype=torch.long)
        tokens = self.model.generate(
            given, attention_mask=everything, max_length=len(self._prompt) + most, **task
        )
        return self.tokenizer.decode(tokens[0], skip_special_tokens=True).strip()

    def _tokens(self, texts: Sequence[str]) -> Tensor:
        said = self.tokenizer.encode(" " + " ".join(texts), add_special_tokens=False)
        tokens = [*self._prompt, *said, self.tokenizer.eos_token_id]
        return torch.tensor(
            tokens[: self.model.config.max_target_positions], device=self.model.device
        )

    def _heard(self, items: Sequence[Tensor], tokens: Tensor) -> tuple[Tensor, Tensor]:
        """The encoder's frames of the items, and the logits of each token after the prompt."""
        hidden = encoded(self.model.get_encoder(), window(items))
        decoder = self.model.get_decoder()
        states = decoder(tokens[None, :-1], encoder_hidden_states=hidden, use_cache=False)[0]
        logits = self.model.get_output_embeddings()(states[0, len(self._prompt) - 1 :])
        return hidden[0, : sum(map(len, items)) // 2].float(), logits.float()

    def text_loss(self, items: Sequence[Tensor], texts: Sequence[str]) -> Tensor:
        tokens = self._tokens(texts)
        return cross_entropy(self._heard(items, tokens)[1], tokens[len(self._prompt) :])

    def distances(
        self, items: Sequence[Tensor], clean: Sequence[Tensor], texts: Sequence[str]
    ) -> tuple[Tensor, Tensor]:
        """From what it makes of the ``clean`` items: in its encoder, and in its tokens' odds."""
        tokens = self._tokens(texts)
        with torch.no_grad():
            wanted, wanted_logits = self._heard(clean, tokens)
        hidden, logits = self._heard(items, tokens)
        odds = logits.log_softmax(-1), wanted_logits.log_softmax(-1)
        return mse_loss(hidden, wanted), kl_div(*odds, reduction="batchmean", log_target=True)
