"""Front ends: one class that runs its slots, and the named ways to fill them."""

from typing import Any

from torch_pitchasr.dsp.gradients import set_tunable, tunable_settings
from torch_pitchasr.dsp.stage import rebuild
from torch_pitchasr.dsp.submodule import on_host, set_at
from torch_pitchasr.frontends.base import COMPOSED, Frontend, FrontendOutput
from torch_pitchasr.frontends.named import NAMED, settings_of
from torch_pitchasr.frontends.settings import Settings, checked_settings
from torch_pitchasr.frontends.slots import SLOTS

__all__ = ["Frontend", "FrontendOutput", "frontend", "list_frontends"]


def list_frontends() -> list[str]:
    """The names that :func:`frontend` takes."""
    return list(NAMED)


@on_host
def frontend(name: str, sample_rate: int | None = None, **settings: Any) -> Frontend:
    """Build a front end by name. Its ``settings`` attribute shows everything that can be set.

    ``sample_rate`` is the rate of the audio that it will be given. The default is 8000, and 16000
    for `fbank-pitch`, `fbank-denoised` and `whisper`. A module under a slot's name takes that slot.

    >>> out = frontend("md-tunnel", sample_rate=8000)(torch.randn(2, 8000) / 10)
    >>> out.features.shape, out.mask.shape
    (torch.Size([2, 97, 46]), torch.Size([2, 97, 23]))
    """
    changes = settings.pop("changes", {})
    slots = [slot for slot in SLOTS if not isinstance(settings.get(slot, ""), str)]
    own = {slot: rebuild(settings.pop(slot)) for slot in slots}
    if sample_rate is not None:
        settings["sample_rate"] = sample_rate
    if name == COMPOSED and own:
        chosen, stages = checked_settings(Settings, name, settings), own
    elif name in NAMED:
        fill, preset = NAMED[name]
        chosen = checked_settings(settings_of(name), name, preset | settings)
        stages = fill(chosen) | own
    else:
        raise ValueError(f"unknown front end {name!r}; choose from {', '.join(NAMED)}")
    front = Frontend(chosen.framing, **stages, append_mask=chosen.append_mask)
    front.name, front.given, front.own_slots = name, chosen, frozenset(own)
    for path, value in changes.items():
        if path.partition(".")[0] not in own:
            set_at(front, path, value)
    if front.has_mask and front.marginalizes and front.floor is None and not own:
        raise ValueError("a mask needs log-mel features, without cepstra or mean normalisation")
    for path, value in tunable_settings(front).items() if chosen.learnable else ():
        if path.split(".")[0] in own.keys() - {"tracker"}:
            set_tunable(front, path, value, learnable=True)
    return front
