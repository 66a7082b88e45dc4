"""What tuning may move, in groups for an optimiser, each with a step of its natural size."""

import re
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_pitchasr.dsp.gradients import set_tunable, tunable_settings
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.frontends.description import setting_at
from torch_pitchasr.hmm.mixtures import GaussianMixtures

Group = dict[str, Any]
"""An optimiser's group, whose ``lr`` is still to be multiplied by the learning rate."""

CHANNEL_SETTINGS = ("channel_gains", "warp")
_PER_CHANNEL = ("threshold", "slope", "tunnel_bias")
_STEPS = {
    **dict.fromkeys(("tunnel_bias", "frication_threshold", "snr_switch", "attenuation"), 5.0),
    **{"channel_gains": 1.5, "warp": 0.05},
}
_LIMITS = {
    **{"slope": (0.01, None), "upward": (0.01, 1.0), "downward": (0.01, 1.0)},
    **{"warp": (0.7, 1.4), "strength": (0.0, 10.0)},
}


def _last(path: str) -> str:
    return path.rpartition(".")[2]


def open_settings(module: nn.Module, per_channel: bool, with_channel: bool) -> None:
    """Make parameters of the settings that can be tuned, and saved again."""
    for path, value in tunable_settings(module).items():
        name, slot = _last(path), path.partition(".")[0]
        if slot == "tracker" or (name in CHANNEL_SETTINGS and not with_channel):
            continue
        if isinstance(module, Frontend):
            if slot not in module.own_slots and not hasattr(
                module.settings, setting_at(module, path)
            ):
                continue
            if per_channel and name in _PER_CHANNEL and value.dim() == 0:
                value = value.expand(module.n_channels)
        elif isinstance(module, Enhancer) and per_channel and name in _PER_CHANNEL:
            value = value.expand(module.n_bands)
        if name == "channel_gains":
            value = value.expand(module.get_buffer(path.removesuffix(name) + "weights").shape[1])
        set_tunable(module, path, value, learnable=True)


def setting_groups(module: nn.Module) -> list[Group]:
    settings, groups = tunable_settings(module), []
    for path, value in settings.items():
        if isinstance(value, nn.Parameter):
            name, size = _last(path), value.detach().abs().mean().item()
            if name == "threshold":  # One logit of the sigmoid that it belongs to.
                slope = settings.get(path.removesuffix(name) + "slope")
                step = 0.1 if slope is None else 1 / max(slope.detach().mean().item(), 0.1)
            else:
                size = min(size, abs(1 - size)) if name in ("upward", "downward") else size
                step = _STEPS.get(name, 0.3 * size)
            groups.append({"params": [value.requires_grad_(True)], "lr": step})
    return groups


def keep_within_limits(module: nn.Module) -> None:
    for path, value in tunable_settings(module).items():
        if isinstance(value, nn.Parameter) and _last(path) in _LIMITS:
            value.data.clamp_(*_LIMITS[_last(path)])


class _Shift(nn.Module):
    """A change that weight decay draws back to nothing."""

    def __init__(self, like: Tensor, shape: tuple[int, ...] | None = None) -> None:
        super().__init__()
        self.change = nn.Parameter(like.new_zeros(shape or like.shape))

    def forward(self, original: Tensor) -> Tensor:
        return original + self.change


class _MovedMeans(nn.Module):
    """One affine map for all means, which few words can fit, and a shift for each state."""

    centre: Tensor
    spread: Tensor

    def __init__(self, mixtures: GaussianMixtures) -> None:
        super().__init__()
        present, (states, _, channels) = mixtures.log_weights.isfinite(), mixtures.means.shape
        self.register_buffer("centre", mixtures.means.detach()[present].mean(0))
        self.register_buffer("spread", (mixtures.log_variances.detach()[present] / 2).exp().mean(0))
        self.matrix = nn.Parameter(self.centre.new_zeros(channels, channels))
        self.shared = nn.Parameter(self.centre.new_zeros(channels))
        self.own = nn.Parameter(self.centre.new_zeros(states, 1, channels))

    def forward(self, means: Tensor) -> Tensor:
        mapped = ((means - self.centre) / self.spread) @ self.matrix / len(self.matrix)
        return means + self.spread * (mapped + self.shared + self.own)


def adaptation_groups(module: nn.Module) -> list[Group]:
    """Let the mixtures and the networks under ``module`` move from where they are."""
    groups = []

    def adapt(owner: nn.Module, name: str, change: nn.Module, step: float) -> None:
        parametrize.register_parametrization(owner, name, change)
        groups.append({"params": list(change.parameters()), "lr": step, "weight_decay": 0.1 / step})

    for path, part in list(module.named_modules()):
        if isinstance(part, GaussianMixtures):
            adapt(part, "means", _MovedMeans(part), 0.15)
            adapt(part, "log_variances", _Shift(part.means, (part.n_channels,)), 0.15)
        elif isinstance(part, nn.Linear | nn.Conv1d):
            if "tracker" in path.split(".") or part.weight.requires_grad:
                continue
            adapt(part, "weight", _Shift(part.weight), 0.03 * part.weight.std().item())
            if part.bias is not None:
                adapt(part, "bias", _Shift(part.bias), 0.02)
    return groups


@torch.no_grad()
def settle(module: nn.Module) -> None:
    """Make what has moved the module's own weights."""
    for part in list(module.modules()):
        for name in list(getattr(part, "parametrizations", ())):
            parametrize.remove_parametrizations(part, name)


def settled_state(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """A state dict from while networks were being adapted, as :func:`settle` would leave it."""
    settled = {key: value for key, value in state.items() if ".parametrizations." not in key}
    for key, original in state.items():
        if match := re.fullmatch(r"(.*)\.parametrizations\.(\w+)\.original", key):
            settled[f"{match[1]}.{match[2]}"] = (
                original + state[key.replace(".original", ".0.change")]
            )
    return settled


def state_for(module: nn.Module, state: dict[str, Tensor]) -> dict[str, Tensor]:
    """That state dict in the form that ``module`` takes now, which may be adapting or not."""
    wanted = module.state_dict()
    if any(".parametrizations." in key and key in state for key in wanted):
        return state
    state = settled_state(state)
    for key, value in wanted.items():
        if match := re.fullmatch(r"(.*)\.parametrizations\.(\w+)\.(.*)", key):
            is_original = match[3] == "original"
            state[key] = (
                state.pop(f"{match[1]}.{match[2]}") if is_original else torch.zeros_like(value)
            )
    return state
