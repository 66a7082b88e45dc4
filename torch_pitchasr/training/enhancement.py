"""What the enhancer's network learns from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.kernels.suppression import inner
from torch_pitchasr.masks.denoiser import Suppressor
from torch_pitchasr.masks.denoising_network import (
    DenoisingNetwork,
    Suppression,
    network_bins,
)
from torch_pitchasr.pitch import PitchTrack

_COMPRESSION, _PHASE_WEIGHT, _QUIETEST = 0.3, 0.3, 1e-4


class EnhancementBatch(NamedTuple):
    noisy: Tensor
    clean: Tensor
    """Speech with an active power of about 1."""
    track: PitchTrack
    causal: bool


def suppression(denoiser: Suppressor, batch: EnhancementBatch) -> Suppression:
    time = Timeline(None, memory_of(denoiser.framing, batch.causal))
    return denoiser.suppress(batch.noisy, batch.track, time)


def spectral_losses(
    network: DenoisingNetwork, found: Suppression, speech: Tensor
) -> dict[str, Tensor]:
    """The squared distance between compressed spectra, split into magnitude and phase."""
    clean = network_bins(network.transform(network.framing.split(speech)))
    noisy = network_bins(found.spectrum)
    change, comb = network_bins(found.periodic) - noisy, network_bins(found.comb)
    # The combed spectrum is `noisy + comb * change`, whose products are polynomials in `comb`.
    power = comb * (2 * inner(noisy, change)).addcmul(comb, inner(change, change))
    log_power = (power + (inner(noisy, noisy) + _QUIETEST)).clamp_min(_QUIETEST / 2).log()
    log_wanted = (inner(clean, clean) + _QUIETEST).log()
    wanted = (_COMPRESSION / 2 * log_wanted).exp()
    made = (_COMPRESSION * logsigmoid(network_bins(found.logits)).add(log_power, alpha=0.5)).exp()
    aligned = inner(noisy, clean).addcmul(comb, inner(change, clean))
    cosine = aligned * (-0.5 * (log_power + log_wanted)).exp()
    return {
        "magnitude": torch.nn.functional.mse_loss(made, wanted),
        "phase": 2 * _PHASE_WEIGHT * (made * wanted * (1 - cosine)).mean(),
    }
