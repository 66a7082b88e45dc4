"""Hub models run as their users run them, and their errors after Whisper's text normaliser."""

import argparse
import functools
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import transformers

import torch_pitchasr as pa
from recipes.common import cached, stage
from recipes.held_out import RATE
from recipes.peers.recognizers import WAV2VEC2
from torch_pitchasr.evaluation import Condition, Results, score

TINY, HELD_OUT = "openai/whisper-tiny", "openai/whisper-base"
MODELS = WAV2VEC2, TINY, HELD_OUT
_TOKENS_A_SECOND, _WINDOW = 7, 30 * RATE


class Model:
    def __init__(self, name: str) -> None:
        self.name, self.is_whisper = name, "whisper" in name
        kind = (
            transformers.AutoModelForSpeechSeq2Seq
            if self.is_whisper
            else transformers.AutoModelForCTC
        )
        self.network, self.processor = (
            kind.from_pretrained(name),
            transformers.AutoProcessor.from_pretrained(name),
        )
        self.own_extractor = self.processor.feature_extractor

    @torch.no_grad()
    def transcribe(self, extractor: Any, samples: np.ndarray) -> str:
        """Greedily. Whisper goes through a long recording from timestamp to timestamp."""
        given = {"sampling_rate": RATE, "return_tensors": "pt"}
        if not self.is_whisper:
            logits = self.network(**extractor(samples, **given)).logits
            return self.processor.decode(logits[0].argmax(-1))
        is_long = len(samples) > _WINDOW
        given |= {"truncation": False, "padding": "longest"} if is_long else {}
        tokens = self.network.generate(
            **extractor(samples, return_attention_mask=True, **given),
            language="en",
            return_timestamps=is_long,
            max_new_tokens=1 + round(_TOKENS_A_SECOND * min(len(samples), _WINDOW) / RATE),
        )
        return self.processor.decode(tokens[0], skip_special_tokens=True)


def fingerprint(extractor: Any) -> str:
    """Of what it makes of one noisy chirp."""
    chirp = np.sin(np.arange(RATE) ** 2 / 1e5) + np.random.default_rng(0).normal(size=RATE)
    made = next(iter(extractor(np.float32(0.1 * chirp), sampling_rate=RATE).values()))
    return f"{zlib.crc32(np.round(np.ascontiguousarray(made[0]), 2) + 0):x}"


def kept(options: argparse.Namespace, model: Model, name: str, compute: Callable[[], Any]) -> Any:
    folder = options.out / f"{'dev' if options.dev else 'test'} {options.every}" / model.name
    with stage(f"{model.name}, {name}"):
        return cached(folder / f"{name}.pickle", compute)


@functools.cache
def _tokenizer() -> Any:
    return transformers.AutoTokenizer.from_pretrained(TINY)


def normalized(text: str) -> list[str]:
    return _tokenizer().normalize(text).split()


def results(clips: Sequence[pa.Clip], texts: Sequence[str]) -> Results:
    """Intervals come from resampling the sentences."""
    said = [c._replace(words=tuple(normalized(" ".join(c.words))), speaker="") for c in clips]
    return score([(Condition(), said, list(map(normalized, texts)))])
