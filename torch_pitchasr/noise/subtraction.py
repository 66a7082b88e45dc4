"""Spectral subtraction as a smoothed gain (thesis 5.1 to 5.3)."""

from torch import Tensor, nn

from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.padding import moving_average, smooth_channels


def subtraction_gain(
    spectrum: Tensor,
    noise: Tensor,
    lengths: Tensor | None = None,
    attenuation: Tensor | float = 10.0,
    frames: int = 9,
    bins: int = 9,
) -> Tensor:
    """``sqrt(1 - (noise / spectrum) ** 2)``, and at most ``attenuation`` decibels under 1.

    Against musical noise, the SNR is smoothed over ``frames`` and the gain over ``bins``.
    """
    ratio = spectrum.clamp_min(MAGNITUDE_FLOOR) / noise.clamp_min(MAGNITUDE_FLOOR)
    snr = moving_average(ratio.square(), lengths, frames)
    return smooth_channels((1 - 1 / snr).clamp_min(10 ** (-attenuation / 10)).sqrt(), bins)


class SpectralSubtraction(nn.Module):
    attenuation: Tensor

    def __init__(self, attenuation: float = 10.0, learnable: bool = False) -> None:
        super().__init__()
        register_tunable(self, "attenuation", attenuation, learnable)

    def forward(self, spectrum: Tensor, noise: Tensor, lengths: Tensor | None = None) -> Tensor:
        return spectrum * subtraction_gain(spectrum, noise, lengths, self.attenuation)
