"""How far an enhanced waveform is from the speech, to a listener."""

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.broad.pool import RATE
from torch_pitchasr.dsp.framing import overlap_add
from torch_pitchasr.masks.denoising_network import Suppression

_PESQ_WEIGHT, _SDR_WEIGHT = 0.1, 0.05
"""So weighted, each gradient is of the order of the spectra's."""
_LEAST_SPEECH, _LEAST_ERROR = 0.05, 1e-3
"""Powers, where a voice has 1."""


def rendered(enhancer: pa.Enhancer, found: Suppression) -> tuple[Tensor, slice]:
    """The enhanced samples, and where they lie: without the ends, which fewer frames cover."""
    hop = enhancer.framing.hop_length
    made = overlap_add(enhancer.kept_frames(found), hop)
    whole = slice(2 * hop, made.shape[1] - 2 * hop)
    return made[:, whole], whole


class Listener:
    """A differentiable PESQ. That alone costs 2 dB of SDR, so the waveform's error counts too."""

    def __init__(self) -> None:
        from torch_pesq import PesqLoss

        self.pesq = PesqLoss(1.0, RATE)

    def losses(self, enhancer: pa.Enhancer, found: Suppression, clean: Tensor) -> dict[str, Tensor]:
        made, whole = rendered(enhancer, found)
        speech = clean[:, whole]
        spoken = speech.square().mean(1) > _LEAST_SPEECH
        errors = (made - speech).square().mean(1)
        return {
            "PESQ": _PESQ_WEIGHT * self.pesq(speech[spoken], made[spoken]).mean(),
            "SDR": _SDR_WEIGHT * torch.log(errors + _LEAST_ERROR).mean(),
        }
