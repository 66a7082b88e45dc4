"""The named front ends."""

import dataclasses
from typing import Any

from torch_pitchasr.frontends.base import Frontend, FrontendOutput
from torch_pitchasr.frontends.missing_data import (
    EdgeMaskFrontend,
    TunnelMaskFrontend,
    VadMaskFrontend,
)
from torch_pitchasr.frontends.spectral import MelFrontend

__all__ = ["Frontend", "FrontendOutput", "frontend", "list_frontends"]

_CEPSTRAL = {"n_cepstra": 13, "mean_normalization": True, "deltas": 2}

# Each name is a class, and the settings in which it departs from that class's defaults.
_FRONTENDS: dict[str, tuple[type[Frontend], dict[str, Any]]] = {
    "fbank": (MelFrontend, {}),
    "mfcc": (MelFrontend, _CEPSTRAL),
    "md-edges": (EdgeMaskFrontend, {}),
    "md-vad": (VadMaskFrontend, {}),
    "md-tunnel": (TunnelMaskFrontend, {}),
}


def list_frontends() -> list[str]:
    """The names that :func:`frontend` takes."""
    return list(_FRONTENDS)


def frontend(name: str, sample_rate: int = 8000, **settings: Any) -> Frontend:
    """Build a front end by name. Its ``settings`` attribute shows everything that can be set.

    >>> import torch
    >>> out = frontend("md-tunnel", sample_rate=8000)(torch.randn(2, 8000) / 10)
    >>> out.features.shape, out.mask.shape
    (torch.Size([2, 97, 46]), torch.Size([2, 97, 23]))
    """
    if name not in _FRONTENDS:
        raise ValueError(f"unknown front end {name!r}; choose from {', '.join(_FRONTENDS)}")
    kind, preset = _FRONTENDS[name]
    known = sorted(field.name for field in dataclasses.fields(kind.settings_class))
    if unknown := sorted(set(settings) - set(known)):
        raise ValueError(f"{name} has no setting {unknown[0]!r}; it has {', '.join(known)}")
    built = kind(kind.settings_class(sample_rate=sample_rate, **preset | settings))
    built.name = name
    return built
