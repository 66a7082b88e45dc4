"""Parallel model combination: a model of clean speech made to expect a noise."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR
from torch_pitchasr.dsp.padding import masked_quantile, valid_steps, weighted_mean
from torch_pitchasr.hmm.model import HMM
from torch_pitchasr.kernels.likelihood import mixture_log_likelihood
from torch_pitchasr.kernels.sequences import dilate

_QUIET_SHARE = 0.25


def combine_with_noise(means: Tensor, log_noise: Tensor, basis: Tensor | None = None) -> Tensor:
    """Means of static features and their deltas, after the noise's power is added to them.

    Deltas shrink by the speech's share of the power. Variances stay as they are, as in Carey's
    experiments.

    Args:
        means: ``(..., orders * statics)``.
        log_noise: ``(channels,)`` log magnitudes.
        basis: ``(channels, statics)`` with orthonormal columns, if the features are cepstra.
    """
    orders = means.unflatten(-1, (-1, len(log_noise) if basis is None else basis.shape[1]))
    spectra = orders if basis is None else orders @ basis.T
    static, dynamic = spectra[..., :1, :], spectra[..., 1:, :]
    noisy = torch.logaddexp(2 * static, 2 * log_noise) / 2
    combined = torch.cat([noisy, dynamic * torch.sigmoid(2 * (static - log_noise))], -2)
    return (combined if basis is None else combined @ basis).flatten(-2)


def compensated_scores(
    hmm: HMM, features: Tensor, lengths: Tensor, n_statics: int, basis: Tensor | None = None
) -> Tensor:
    """State scores under a model of each item's own, whose noise is that of its quietest frames."""
    statics = features[..., :n_statics] if basis is None else features[..., :n_statics] @ basis.T
    loudness, valid = statics.mean(-1), valid_steps(features, lengths)
    # Digital silence lies on the floor in every channel, and is no sample of the noise.
    heard = valid & ~dilate(valid & (statics.amax(-1) < LOG_MEL_FLOOR + 0.01), 3, 3)
    log_noise = weighted_mean(
        statics - LOG_MEL_FLOOR,
        heard & (loudness <= masked_quantile(loudness, heard, _QUIET_SHARE)),
    ).add(LOG_MEL_FLOOR)
    (mixtures,) = hmm.stream_mixtures()
    spread = mixtures.log_variances.exp(), mixtures.log_weights
    return torch.cat(
        [
            mixture_log_likelihood(
                item, combine_with_noise(mixtures.means, noise, basis), *spread, lengths=length
            )
            for item, length, noise in zip(
                features[:, None], lengths[:, None], log_noise[:, 0], strict=True
            )
        ]
    )
