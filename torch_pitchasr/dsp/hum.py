"""The 60 Hz of the mains, taken out of a waveform before its spectrum is judged."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.framing import Framing, whole_hops

_HERTZ = 60
_WHOLE_CYCLES, _STEADY_FOR = 5, 30
"""In hops of 10 ms. Together they stay within the audio that a stream keeps."""


def _trailing_mean(values: Tensor, hops: int) -> Tensor:
    padded, count = pad(values, (0, 0, hops - 1, 0)), values.shape[1]
    return sum((padded.narrow(1, k, count) for k in range(1, hops)), padded[:, :count]) / hops


def remove_hum(waveform: Tensor, framing: Framing) -> Tensor:
    """``(batch, samples)`` less the sinusoid that its last third of a second holds throughout.

    Quiet stretches count the most in the fit, so speech and knocks hardly move it.
    """
    hop, rate, size = framing.hop_length, framing.sample_rate, waveform.shape[1]
    hops = whole_hops(waveform, hop)
    # Whole numbers keep the phase exact, however long the recording is.
    steps = torch.arange(hops.shape[1], device=hops.device), torch.arange(hop, device=hops.device)
    starts, within = (
        (samples * _HERTZ % rate).to(hops) * (2 * math.pi / rate)
        for samples in (hop * steps[0], steps[1])
    )
    waves = torch.stack([within.cos(), within.sin()])
    cos, sin = (
        starts.cos()[:, None],
        starts.sin()[:, None] * torch.arange(-1, 2, 2, device=hops.device),
    )

    local = hops @ waves.T * (2 / hop)
    heard = _trailing_mean(cos * local + sin * local.flip(-1), _WHOLE_CYCLES)
    weight = 1 / (_trailing_mean(hops.square().mean(-1, keepdim=True), _WHOLE_CYCLES) + 1e-12)
    steady = _trailing_mean(weight * heard, _STEADY_FOR) / _trailing_mean(weight, _STEADY_FOR)
    # Digital silence has to stay what it is.
    steady = steady * (hops.amax(-1, keepdim=True) > hops.amin(-1, keepdim=True))
    hum = (cos * steady - sin * steady.flip(-1)) @ waves
    return waveform - hum.flatten(1).narrow(1, 0, size)
