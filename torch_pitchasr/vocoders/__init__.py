"""Vocoders: speech analysed into parameters for each frame, and spoken again from them."""

import inspect
from typing import Any

from torch_pitchasr.dsp.packaged import LATEST
from torch_pitchasr.dsp.submodule import on_host
from torch_pitchasr.pitch import pitch_tracker
from torch_pitchasr.vocoders.adaptive import AdaptiveVocoder
from torch_pitchasr.vocoders.base import Vocoder
from torch_pitchasr.vocoders.harmonic import HarmonicVocoder
from torch_pitchasr.vocoders.melcep import MelCepstralVocoder

__all__ = ["VOCODERS", "Vocoder", "vocoder"]

VOCODERS: dict[str, type[Vocoder]] = {
    "melcep": MelCepstralVocoder,
    "adaptive": AdaptiveVocoder,
    "harmonic": HarmonicVocoder,
}


@on_host
def vocoder(name: str, sample_rate: int = 16000, **settings: Any) -> Vocoder:
    """Build a vocoder by name. ``order`` is 39 by default; each class lists its other settings.

    ``weights`` are the neural tracker's.

    >>> import torch
    >>> vocoder("harmonic")(torch.randn(1, 4321) / 10).shape
    torch.Size([1, 4321])
    """
    if name not in VOCODERS:
        raise ValueError(f"unknown vocoder {name!r}; choose from {', '.join(VOCODERS)}")
    weights = settings.pop("weights", LATEST)
    known = list(inspect.signature(VOCODERS[name]).parameters)[1:]
    if unknown := sorted(set(settings) - set(known)):
        raise ValueError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(known)}")
    built = VOCODERS[name](sample_rate, **settings)
    if weights != LATEST and built.tracker.name == "neural":
        built.tracker = pitch_tracker(**built.tracker.describe(), weights=weights)
    return built
