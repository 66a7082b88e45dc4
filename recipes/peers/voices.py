"""Piper's synthetic voices. `pip install piper-tts` by hand: it is GPL, so no extra names it."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import resample

RATE = 16000
VOICES = (
    *("en_US-ljspeech-medium", "en_US-john-medium", "en_US-bryce-medium"),
    *("en_US-kristin-medium", "en_US-norman-medium", "en_GB-cori-high"),
)


@functools.cache
def _voice(name: str) -> Any:
    from huggingface_hub import hf_hub_download
    from piper import PiperVoice

    from recipes.peers.sessions import onnx_session

    locale, speaker, quality = name.split("-")
    path = f"en/{locale}/{speaker}/{quality}/{name}.onnx"
    model, config = (hf_hub_download("rhasspy/piper-voices", f) for f in (path, f"{path}.json"))
    voice = PiperVoice.load(model, config)
    voice.session = onnx_session(model)
    return voice


def synthesized(text: str, voice: int) -> Tensor:
    """At 16 kHz, with 0.3 s of faint noise at each end. The number goes round the voices."""
    chunks = list(_voice(VOICES[voice % len(VOICES)]).synthesize(text))
    samples = torch.from_numpy(np.concatenate([chunk.audio_float_array for chunk in chunks]))
    speech = torch.nn.functional.pad(resample(samples, chunks[0].sample_rate, RATE), (4800, 4800))
    return 0.5 * speech + 1e-4 * torch.randn(
        len(speech), generator=torch.Generator().manual_seed(0)
    )
