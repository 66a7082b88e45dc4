"""Other recognisers of 16 kHz audio."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from recipes.peers.sessions import inside, onnx_session

RATE = 16000
WAV2VEC2 = "facebook/wav2vec2-base-960h"
_LEAST_SPOTTED = 1e-45
"""Far under any threshold that is worth having, so that one can be chosen afterwards."""


class Heard(NamedTuple):
    word: str
    start: float
    end: float
    confidence: float


class Sphinx:
    """PocketSphinx's bundled English model. ``settings`` are its own."""

    def __init__(self, grammar: str | None = None, **settings: Any) -> None:
        from pocketsphinx import Decoder

        # Rescoring the lattice of a noisy utterance takes many times as long as decoding it.
        self.decoder = Decoder(samprate=RATE, lm=None, bestpath=False, loglevel="FATAL", **settings)
        if grammar is not None:
            header = "" if grammar.startswith("#JSGF") else "#JSGF V1.0; grammar g; "
            self.decoder.add_jsgf_string("grammar", header + grammar)
            self.decoder.activate_search("grammar")

    def segments(self, samples: Any) -> list[Heard]:
        """Words and pauses. A confidence is a frame's log likelihood over the best state's."""
        return [
            Heard(
                part.word.partition("(")[0],
                part.start_frame / 100,
                (part.end_frame + 1) / 100,
                math.log(part.ascore + 1e-300) / (part.end_frame + 1 - part.start_frame),
            )
            for part in _decoded(self.decoder, samples)
            if part.word != "(NULL)"
        ]

    def recognize(self, samples: Any) -> list[Heard]:
        return without_pauses(self.segments(samples))

    def transcribe(self, samples: Any) -> list[str]:
        return [heard.word for heard in self.recognize(samples)]

    def align(self, samples: Any, words: tuple[str, ...]) -> list[Heard]:
        self.decoder.set_align_text(" ".join(words))
        return self.recognize(samples)


class SphinxSpotter:
    """PocketSphinx's search for key phrases. It gives each that it finds with a log score."""

    def __init__(self, phrases: Sequence[str], pronunciations: Mapping[str, str]) -> None:
        self.decoder = Sphinx(kws_threshold=_LEAST_SPOTTED).decoder
        for word, phones in pronunciations.items():
            self.decoder.add_word(word, phones)
        with TemporaryDirectory() as folder:
            (path := Path(folder, "phrases")).write_text("".join(f"{p}\n" for p in phrases))
            self.decoder.add_kws("phrases", str(path))
        self.decoder.activate_search("phrases")

    def __call__(self, samples: Any) -> list[tuple[str, float]]:
        found = _decoded(self.decoder, samples)
        return [(part.word.strip(), math.log(part.prob + 1e-300)) for part in found]


def _decoded(decoder: Any, samples: Any) -> list[Any]:
    decoder.reinit_feat()  # Or its noise tracker would carry over from the last utterance.
    decoder.start_utt()
    decoder.process_raw(np.int16(np.asarray(samples).clip(-1, 1) * 32767).tobytes(), full_utt=True)
    decoder.end_utt()
    return list(decoder.seg()) if decoder.hyp() else []


def without_pauses(segments: Sequence[Heard]) -> list[Heard]:
    return [segment for segment in segments if segment.word[0] not in "<["]


@functools.cache
def _moonshine_tokens() -> list[bytes]:
    packed, tokens, place = (
        inside("moonshine_voice", "assets/tiny-en/tokenizer.bin").read_bytes(),
        [],
        0,
    )
    while place < len(packed):
        size, place = packed[place], place + 1
        if size >= 128:
            size, place = size - 128 + 128 * packed[place], place + 1
        tokens.append(packed[place : place + size])
        place += size
    return tokens


def moonshine(samples: np.ndarray) -> list[str]:
    """Moonshine tiny, decoded greedily, with at most 6.5 tokens a second."""
    encoder, decoder = (
        onnx_session(inside("moonshine_voice", f"assets/tiny-en/{name}.ort"))
        for name in ("encoder_model", "decoder_model_merged")
    )
    present = np.ones((1, len(samples)), np.int64)
    (encoded,) = encoder.run(
        None, {"input_values": np.float32(samples)[None], "attention_mask": present}
    )
    names = [given.name for given in decoder.get_inputs() if given.name.startswith("past")]
    past, tokens = dict.fromkeys(names, np.zeros((0, 8, 1, 36), np.float32)), [1]
    while tokens[-1] != 2 and len(tokens) <= 6.5 * len(samples) / RATE + 1:
        given = {
            "input_ids": np.array([tokens[-1:]]),
            "use_cache_branch": np.array([len(tokens) > 1]),
        }
        given |= {"encoder_hidden_states": encoded, "encoder_attention_mask": present}
        logits, *kept = decoder.run(None, given | past)
        past |= {
            n: k for n, k in zip(names, kept, strict=True) if "decoder" in n or len(tokens) == 1
        }
        tokens.append(int(logits[0, -1].argmax()))
    text = b"".join(_moonshine_tokens()[token] for token in tokens if token > 2)
    return re.findall(r"[a-z0-9']+", text.decode(errors="ignore").lower())


@functools.cache
def _wav2vec2() -> tuple[Any, Any]:
    from transformers import AutoModelForCTC, AutoProcessor

    return AutoProcessor.from_pretrained(WAV2VEC2), AutoModelForCTC.from_pretrained(WAV2VEC2)


def wav2vec2_alignment(samples: Any, words: Sequence[str]) -> list[Heard]:
    """By torchaudio's forced alignment. A word lasts as long as its letters."""
    from torchaudio.functional import forced_align, merge_tokens

    processor, model = _wav2vec2()
    logits = model(**processor(np.asarray(samples), sampling_rate=RATE, return_tensors="pt")).logits
    targets = processor.tokenizer(" ".join(words).upper(), return_tensors="pt").input_ids
    path, scores = forced_align(logits.log_softmax(-1), targets)
    separator = processor.tokenizer.word_delimiter_token_id
    groups = groupby(merge_tokens(path[0], scores[0]), lambda span: span.token == separator)
    letters = [list(spans) for is_separator, spans in groups if not is_separator]
    return [
        Heard(word, spans[0].start / 50, spans[-1].end / 50, 1.0)
        for word, spans in zip(words, letters, strict=True)
    ]
