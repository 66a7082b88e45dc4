"""One denoising network and its settings, in an enhancer or in a front end.

So what was tuned as one of them serves wherever the other is wanted.
"""

from typing import Any

import torch

from torch_pitchasr.dsp.mel import interpolation_weights
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.masks.denoiser import Denoiser, Suppressor
from torch_pitchasr.masks.denoising_network import band_frequencies

_WAVEFORM_MODELS_ATTENUATION = 24.0
"""wav2vec2 learned from clean speech, and on dev it wants more noise gone than Moonshine does."""


def enhancer_for_waveform_models(sample_rate: int, **settings: Any) -> Enhancer:
    usual: dict[str, Any] = {"attenuation": _WAVEFORM_MODELS_ATTENUATION}
    return Enhancer(sample_rate, **usual | settings)


def as_enhancer(module: Any) -> Enhancer:
    if isinstance(module, Enhancer):
        return module
    if not isinstance(module, Frontend) or not isinstance(module.mask, Denoiser):
        name = getattr(module, "name", type(module).__name__)
        raise ValueError(f"{name} holds no enhancer, as `whisper` and `fbank-denoised` do")
    settings = _settings(module.mask, module.spectrum.bank.frequencies, band_frequencies())
    enhancer = Enhancer(module.sample_rate, **settings)
    _take_network(enhancer.denoiser, module.mask)
    return enhancer


def as_frontend(module: Any, name: str = "fbank-denoised", **given: Any) -> Frontend:
    """``name`` and the ``given`` settings are those of the front end that an enhancer becomes."""
    if not isinstance(module, Enhancer):
        return module
    channels = frontend(name, module.sample_rate, **given).spectrum.bank.frequencies
    settings = _settings(module.denoiser, band_frequencies(), channels)
    front = frontend(name, module.sample_rate, **settings | given)
    _take_network(front.mask, module.denoiser)
    return front


def _settings(source: Suppressor, theirs: torch.Tensor, ours: torch.Tensor) -> dict[str, Any]:
    weights = interpolation_weights(theirs.cpu().float(), ours.cpu().float())
    shape = {name: getattr(source, name).detach().cpu().float() for name in ("threshold", "slope")}
    moved = {name: (v @ weights if v.dim() else v).tolist() for name, v in shape.items()}
    generation = {"weights": source.weights} if isinstance(source.weights, str) else {}
    return (
        moved | generation | {"strength": source.strength.item(), "attenuation": source.attenuation}
    )


def _take_network(target: Suppressor, source: Suppressor) -> None:
    if target.network is not None and source.network is not None:
        target.network.load_state_dict(source.network.state_dict())
