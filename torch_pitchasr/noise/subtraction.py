"""Spectral subtraction as a smoothed gain (thesis 5.1 to 5.3)."""

from torch import Tensor

from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR, interpolation_weights
from torch_pitchasr.dsp.padding import moving_average, smooth_channels
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.kernels.bands import band_sums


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


class SpectralSubtraction(Stage):
    """``bins * sqrt(1 - (noise / bins) ** 2)``, smoothed and limited, summed under ``filters``.

    ``noise`` and the result are ``(batch, frames, channels)`` in the channels of ``spectrum``.

    >>> mel = pa.nn.MelSpectrum(pa.nn.Framing(8000))
    >>> spectrum, bins, filters = mel(torch.randn(2, 8000))
    >>> SpectralSubtraction(mel)(bins, spectrum / 2, filters).shape
    torch.Size([2, 97, 23])
    """

    look_ahead = look_back = 4
    attenuation: Tensor
    to_bins: Tensor

    def __init__(
        self, spectrum: BankedSpectrum, attenuation: float = 10.0, learnable: bool = False
    ) -> None:
        super().__init__()
        to_bins = interpolation_weights(spectrum.frequencies, spectrum.spectrogram.frequencies)
        self.register_buffer("to_bins", to_bins / spectrum.widths[:, None], persistent=False)
        register_tunable(self, "attenuation", attenuation, learnable)

    def forward(
        self, bins: Tensor, noise: Tensor, filters: Tensor, lengths: Tensor | None = None
    ) -> Tensor:
        gain = subtraction_gain(bins, noise @ self.to_bins, lengths, self.attenuation)
        return band_sums(bins * gain, filters)
