"""Clean log-mels reconstructed through a mask, under a mixture model of speech."""

import math
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor

from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, floored_log
from torch_pitchasr.dsp.packaged import weights_file
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.likelihood import mixture_log_likelihood

# Neighbouring channels are far from independent, so raw posteriors are too sharp to be smooth.
_POSTERIOR_SCALE = 0.4


def impute(
    log_mel: Tensor,
    mask: Tensor,
    means: Tensor,
    variances: Tensor,
    log_weights: Tensor,
    lengths: Tensor | None = None,
) -> Tensor:
    """The observation where the mask is 1, and where it is 0 the speech expected beneath it.

    The components, ``(count, channels)``, are weighted by their missing-data posteriors and merged
    into one Gaussian for each point, whose mean below the observation is the estimate.
    """
    model = means[:, None], variances[:, None], torch.zeros_like(log_weights)[:, None]
    scores = mixture_log_likelihood(
        log_mel, *model, mask, floor=LOG_MEL_FLOOR, n_bounded=means.shape[1], lengths=lengths
    )
    posteriors = (_POSTERIOR_SCALE * scores + log_weights).softmax(-1)
    mean = posteriors @ means
    deviation = (posteriors @ (variances + means.square()) - mean.square()).clamp_min(1e-4).sqrt()
    z = ((log_mel - mean) / deviation).clamp_max(6)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
    beneath = (mean - deviation * hazard).minimum(log_mel).clamp_min(LOG_MEL_FLOOR)
    return torch.lerp(beneath, log_mel, mask)


class Imputation(Stage):
    """``mask * x + (1 - mask) * E[speech | speech < x]`` in the log domain, under a mixture model.

    The packaged one is of 23 mel magnitudes from 64 to 4000 Hz, after ``Conditioning``.

    >>> Imputation()(100 * torch.rand(2, 97, 23), torch.rand(2, 97, 23)).shape
    torch.Size([2, 97, 23])
    """

    look_ahead = 0
    means: Tensor
    variances: Tensor
    log_weights: Tensor

    def __init__(self, weights: str | Path = "v2") -> None:
        super().__init__()
        for name, tensor in load_file(weights_file("prior", weights)).items():
            self.register_buffer(name, tensor)

    def forward(self, spectrum: Tensor, mask: Tensor, lengths: Tensor | None = None) -> Tensor:
        prior = self.means, self.variances, self.log_weights
        return impute(floored_log(spectrum), mask, *prior, lengths).exp()
