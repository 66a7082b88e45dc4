"""The named front ends."""

from typing import Any

from torch_pitchasr.frontends.autocorrelation import (
    PitchWindowedFrontend,
    SiftingFrontend,
    TwoSidedFrontend,
    WindowedFrontend,
)
from torch_pitchasr.frontends.base import Frontend, FrontendOutput
from torch_pitchasr.frontends.harmonic import HarmonicFrontend
from torch_pitchasr.frontends.learned import HybridFrontend, ImputedFrontend, LearnedMaskFrontend
from torch_pitchasr.frontends.missing_data import (
    EdgeMaskFrontend,
    TunnelMaskFrontend,
    VadMaskFrontend,
)
from torch_pitchasr.frontends.neural import DenoisedFrontend, PitchFeatureFrontend
from torch_pitchasr.frontends.poles import PoleFrontend
from torch_pitchasr.frontends.smoothed import SmoothedFrontend
from torch_pitchasr.frontends.spectral import CEPSTRAL, MelFrontend
from torch_pitchasr.frontends.subtraction import SubtractionFrontend
from torch_pitchasr.frontends.validation import checked_settings

__all__ = ["Frontend", "FrontendOutput", "frontend", "list_frontends"]

# Each name is a class, and the settings in which it departs from that class's defaults.
_FRONTENDS: dict[str, tuple[type[Frontend], dict[str, Any]]] = {
    "fbank": (MelFrontend, {}),
    "mfcc": (MelFrontend, CEPSTRAL),
    "md-edges": (EdgeMaskFrontend, {}),
    "md-vad": (VadMaskFrontend, {}),
    "md-tunnel": (TunnelMaskFrontend, {}),
    "md-harmonic": (HarmonicFrontend, {}),
    "md-learned": (LearnedMaskFrontend, {}),
    "md-hybrid": (HybridFrontend, {}),
    "fbank-imputed": (ImputedFrontend, {}),
    "mfcc-imputed": (ImputedFrontend, CEPSTRAL),
    "amfcc": (TwoSidedFrontend, CEPSTRAL),
    "hase": (WindowedFrontend, CEPSTRAL | {"center_ms": 135 / 8, "width_ms": 240 / 8}),
    "ddr": (WindowedFrontend, CEPSTRAL),
    "ddr-pitch": (PitchWindowedFrontend, CEPSTRAL),
    "averaging": (SiftingFrontend, CEPSTRAL | {"sift_ms": 0.0}),
    "sifting": (SiftingFrontend, CEPSTRAL),
    "sifting-adaptive": (SiftingFrontend, CEPSTRAL | {"adaptive": True, "sift_ms": 2.0}),
    "subtraction": (SubtractionFrontend, CEPSTRAL),
    "nlss": (SmoothedFrontend, CEPSTRAL),
    "nlss-decimated": (SmoothedFrontend, CEPSTRAL | {"decimate": True}),
    "rasta": (MelFrontend, CEPSTRAL | {"rasta_pole": 0.98}),
    "nlss-rasta": (SmoothedFrontend, CEPSTRAL | {"rasta_pole": 0.98}),
    "mfcc-poles": (PoleFrontend, CEPSTRAL),
    "fbank-pitch": (PitchFeatureFrontend, {}),
    "fbank-denoised": (DenoisedFrontend, {}),
}


def list_frontends() -> list[str]:
    """The names that :func:`frontend` takes."""
    return list(_FRONTENDS)


def frontend(name: str, sample_rate: int | None = None, **settings: Any) -> Frontend:
    """Build a front end by name. Its ``settings`` attribute shows everything that can be set.

    ``sample_rate`` is the rate of the audio that it will be given. The default is 8000, and 16000
    for `fbank-pitch` and `fbank-denoised`.

    >>> import torch
    >>> out = frontend("md-tunnel", sample_rate=8000)(torch.randn(2, 8000) / 10)
    >>> out.features.shape, out.mask.shape
    (torch.Size([2, 97, 46]), torch.Size([2, 97, 23]))
    """
    if name not in _FRONTENDS:
        raise ValueError(f"unknown front end {name!r}; choose from {', '.join(_FRONTENDS)}")
    kind, preset = _FRONTENDS[name]
    if sample_rate is not None:
        settings["sample_rate"] = sample_rate
    built = kind(checked_settings(kind.settings_class, name, preset | settings))
    built.name = name
    if built.settings.append_mask:
        if not built.has_mask:
            raise ValueError(f"{name} has no mask to append")
        built.n_features += built.n_statics
    return built
