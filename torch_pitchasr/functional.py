"""The pure functions under the modules. Framed tensors are ``(batch, frames, channels)``."""

from torch_pitchasr.dsp.deltas import deltas
from torch_pitchasr.dsp.filters import pre_emphasize, remove_offset
from torch_pitchasr.dsp.spectrum import autocorrelation, magnitude_spectrum
from torch_pitchasr.features.autocorrelation import (
    ddr_window,
    masked_autocorrelation,
    sifted_autocorrelation,
)
from torch_pitchasr.features.rasta import rasta
from torch_pitchasr.features.smoothing import nonlinear_smoothing
from torch_pitchasr.kernels.likelihood import mixture_log_likelihood
from torch_pitchasr.kernels.tunnels import tunnel_interpolation
from torch_pitchasr.masks.snr import hard_mask, oracle_mask, soft_mask
from torch_pitchasr.noise.extrapolation import extrapolate_noise
from torch_pitchasr.noise.snr import local_snr
from torch_pitchasr.search.ctc_alignment import ctc_align

__all__ = [
    "autocorrelation",
    "ctc_align",
    "ddr_window",
    "deltas",
    "extrapolate_noise",
    "hard_mask",
    "local_snr",
    "magnitude_spectrum",
    "masked_autocorrelation",
    "mixture_log_likelihood",
    "nonlinear_smoothing",
    "oracle_mask",
    "pre_emphasize",
    "rasta",
    "remove_offset",
    "sifted_autocorrelation",
    "soft_mask",
    "tunnel_interpolation",
]
