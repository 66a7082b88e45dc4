"""Signal-to-noise ratios from a noisy spectrum and an estimate of its noise."""

from torch import Tensor

from torch_pitchasr.dsp.gradients import decibels
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.timeline import Timeline


def clean_magnitude(spectrum: Tensor, noise: Tensor, floor: float = MAGNITUDE_FLOOR) -> Tensor:
    """What is left above the noise, and at least ``floor``."""
    return (spectrum - noise).clamp_min(floor)


def local_snr(spectrum: Tensor, noise: Tensor, floor: float = MAGNITUDE_FLOOR) -> Tensor:
    """The SNR of each point in decibels (thesis 6.51)."""
    return 20 * (clean_magnitude(spectrum, noise, floor) / noise.clamp_min(floor)).log10()


def band_energy(magnitude: Tensor, weights: Tensor) -> Tensor:
    """``(..., channels)`` to ``(...)``: the squared magnitudes, summed under ``weights``."""
    return magnitude.square() @ weights


def utterance_snr(
    speech: Tensor, noise: Tensor, voiced: Tensor, audible: Tensor, time: Timeline | None = None
) -> Tensor:
    """The mean speech energy of the voiced frames over the mean noise energy, in dB (thesis 6.48).

    All arguments are ``(batch, frames)``, and the result is ``(batch, 1)``. The thesis divides sums
    rather than means, which makes the SNR fall when pauses are added.
    """
    time = time or Timeline()
    mean_speech = time.mean("speech", speech, voiced * audible)
    return decibels(mean_speech) - decibels(time.mean("noise", noise, audible))
