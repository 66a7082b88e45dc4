"""The 60 Hz of the mains, taken out of a waveform before its spectrum is judged."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.timeline import Timeline

_HERTZ = 60
_WHOLE_CYCLES, _STEADY_FOR = 5, 30
"""In hops of 10 ms."""


def _trailing_mean(name: str, values: Tensor, hops: int, time: Timeline) -> Tensor:
    return time.around(name, values, hops - 1).unfold(1, hops, 1).mean(-1)


def remove_hum(hops: Tensor, framing: Framing, time: Timeline) -> Tensor:
    """``(batch, hops, hop_length)`` less the sinusoid that its last third of a second holds.

    Quiet stretches count the most in the fit, so speech and knocks hardly move it.
    """
    hop, rate = framing.hop_length, framing.sample_rate
    if time.has_kernels(hops):
        operands = hops, time.indices(hops), _HERTZ, rate
        return time.through("enhancer_step.without_hum", ["heard", "steady"], *operands)[0]
    # Whole numbers keep the phase exact, however long the recording is.
    starts, within = (
        (samples * _HERTZ % rate).to(hops) * (2 * math.pi / rate)
        for samples in (hop * time.indices(hops)[..., None], torch.arange(hop, device=hops.device))
    )
    waves = torch.stack([within.cos(), within.sin()])
    cos, sin = starts.cos(), starts.sin() * torch.arange(-1, 2, 2, device=hops.device)

    local = hops @ waves.T * (2 / hop)
    own = torch.cat([cos * local + sin * local.flip(-1), hops.square().mean(-1, keepdim=True)], -1)
    heard, power = _trailing_mean("heard", own, _WHOLE_CYCLES, time).split([2, 1], -1)
    weight = 1 / (power + 1e-12)
    weighted = torch.cat([weight * heard, weight], -1)
    total, weights = _trailing_mean("steady", weighted, _STEADY_FOR, time).split([2, 1], -1)
    # Digital silence has to stay what it is.
    steady = total / weights * (hops.amax(-1, keepdim=True) > hops.amin(-1, keepdim=True))
    return hops - (cos * steady - sin * steady.flip(-1)) @ waves
