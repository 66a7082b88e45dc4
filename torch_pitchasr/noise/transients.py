"""Sounds that come and go in the pauses, and tell nothing of the noise under the speech."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.dsp.padding import masked_quantile
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.kernels.sequences import running_minimum

LONGEST_TRANSIENT = 0.6
"""Seconds."""
_RISE = 30.0


def transient_frames(energy: Tensor, audible: Tensor, reach: int, time: Timeline) -> Tensor:
    """The frames 15 dB above the quietest within ``reach`` frames, on both of their sides.

    Noise that jumps to a new level and stays there is quiet on one side only. A causal ``time``
    has only the past, so it takes such a jump for a transient until it has lasted that long.
    """
    energy = energy.detach()
    if time.memory is not None:
        past, heard = time.around("energy", energy, reach), time.around("audible", audible, reach)
        return energy > _RISE * running_minimum(past.where(heard, torch.inf), reach, 0)[:, reach:]
    heard, quiet = pad(audible, (reach, reach)), masked_quantile(energy, audible, 0.1)
    quietest = running_minimum(torch.where(heard, pad(energy, (reach, reach)), quiet), reach, 0)
    before, after = quietest[:, reach:-reach], quietest[:, 2 * reach :]
    return energy > _RISE * torch.maximum(before, after)
