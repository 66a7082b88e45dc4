"""What the mask network learns from: the mask and the gain that an oracle would give."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from torch_pitchasr.frontends import Frontend
from torch_pitchasr.masks.snr import soft_mask

_CUE_INPUTS = "spectrum", "bins", "filters", "extrapolated", "waveform", "track", "audible"


class MaskBatch(NamedTuple):
    cues: Tensor
    snr: Tensor
    """The true local SNR in decibels."""
    speech_share: Tensor


@torch.no_grad()
def mask_batch(frontend: Frontend, speech: Tensor, noise: Tensor) -> MaskBatch:
    """For a front end with a ``LearnedMask``, and the two parts of mixtures of one length."""
    found = frontend.complete(frontend.begin(speech + noise), until="noise")
    cues = frontend.mask.cues(*(found[name] for name in _CUE_INPUTS))
    scale = found["gain"][..., None] / 32768
    clean, noisy = (scale * frontend.plain_magnitudes(part) + 1e-3 for part in (speech, noise))
    share = (clean - 1e-3) / (found["spectrum"] + 1e-3)
    return MaskBatch(cues, 20 * (clean / noisy).log10(), share.clamp(0, 1))


def mask_losses(network: nn.Module, batch: MaskBatch) -> dict[str, Tensor]:
    reliability, speech_share = network(batch.cues).chunk(2, -1)
    # Roots, so that errors in what should be removed count too.
    made, wanted = ((share + 1e-3).sqrt() for share in (speech_share.sigmoid(), batch.speech_share))
    return {
        "mask": binary_cross_entropy_with_logits(reliability, soft_mask(batch.snr, 0, 0.5)),
        "gain": 8 * mse_loss(made, wanted),
    }
