"""The rows of the tables."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.noisy_digits.models import GUIDE, LOG_MEL, Acoustics, Models
from recipes.noisy_digits.scoring import Remask, oracle_mask
from torch_pitchasr.evaluation import Mixture


class System(NamedTuple):
    acoustics: Acoustics
    frontend: str | None = None
    """Another front end to decode behind, with its settings."""
    settings: dict[str, Any] | None = None
    clean_f0: bool = False
    remask: Remask | None = None
    pmc: bool = False

    def build(self, models: Models, final: bool) -> pa.Recognizer:
        model = models.get(self.acoustics, final).with_frontend(
            self.frontend, **self.settings or {}
        )
        return pa.Recognizer(model.frontend, model.hmm, self.pmc)

    @property
    def options(self) -> dict[str, Any]:
        return {"clean_f0": self.clean_f0, "remask": self.remask}


_TWO_STREAMS = ("mixtures", (9, 5)), ("stream_weights", (0.25, 0.75))
_OWN_MODELS = (
    *("amfcc", "hase", "ddr", "ddr-pitch", "averaging", "sifting", "sifting-adaptive"),
    *("subtraction", "md-harmonic", "nlss", "nlss-decimated", "rasta", "nlss-rasta"),
)
SYSTEMS = {
    "fbank": System(LOG_MEL),
    "mfcc": System(GUIDE),
    **{name: System(LOG_MEL, name) for name in ("md-edges", "md-vad", "md-tunnel")},
    "md-tunnel, comb tracker": System(LOG_MEL, "md-tunnel", {"tracker": "comb"}),
    "md-tunnel, causal": System(LOG_MEL, "md-tunnel", {"causal": True}),
    "md-tunnel, clean F0": System(LOG_MEL, "md-tunnel", clean_f0=True),
    "md-learned": System(LOG_MEL, "md-learned"),
    "md-hybrid": System(Acoustics("md-hybrid", training=_TWO_STREAMS)),
    "oracle mask": System(LOG_MEL, remask=oracle_mask),
    **{name: System(Acoustics(name)) for name in _OWN_MODELS},
    "sifting, clean F0": System(Acoustics("sifting"), clean_f0=True),
    "mfcc-poles": System(Acoustics("mfcc-poles", training=(("stream_weights", (1, 0.3)),))),
    "fbank, PMC": System(LOG_MEL, pmc=True),
    "mfcc, multi-condition": System(Acoustics("mfcc", snrs=(math.inf, 20, 15, 10, 5))),
}

MATCHED = "mfcc, matched SNR"
"""A model for each SNR, trained in the training noises: test noises are never trained on."""


def matched(snr: float | None) -> System:
    return System(Acoustics("mfcc", snrs=(math.inf if snr is None else snr,)))


CHANGING_NOISE = ("mfcc", "averaging", "md-edges", "md-vad", "md-tunnel", "md-learned", "md-hybrid")


def _oracle_without_pitch(
    recognizer: pa.Recognizer, mixture: Mixture, out: Any, track: pa.PitchTrack
) -> Tensor:
    own = 1.0 if out.mask is None else out.mask
    return torch.where(track.f0[..., None] > 0, own, oracle_mask(recognizer, mixture))


_AS_SPECTRUM = ("n_cepstra", None), ("mean_normalization", False), ("deltas", 1)
MECHANISMS = {
    "fbank": System(LOG_MEL),
    "ddr": System(Acoustics("ddr", _AS_SPECTRUM)),
    "sifting": System(Acoustics("sifting", _AS_SPECTRUM)),
    "md-harmonic": System(Acoustics("md-harmonic")),
    "md-tunnel": System(LOG_MEL, "md-tunnel"),
}
"""Thesis table 7.1: every mechanism works on a log spectrum, with the clean signal's F0."""

ORACLES = {
    "no oracle": None,
    "oracle where unvoiced": _oracle_without_pitch,
    "oracle everywhere": oracle_mask,
}
