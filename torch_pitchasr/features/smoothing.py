"""Carey's non-linear spectral smoothing: peaks decay across the valleys, where the noise is."""

import math
from typing import ClassVar

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.gradients import register_tunable
from torch_pitchasr.dsp.mel import FilterBank
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.features.spectra import BankedSpectrum, MelSpectrum, Spectra

CAREY_BIN_HZ = 8000 / 256


def nonlinear_smoothing(
    spectrum: Tensor, upward: Tensor | float, downward: Tensor | float
) -> Tensor:
    """``out[i] = max over j of spectrum[j] * s ** abs(i - j)``, for a positive spectrum.

    ``s`` is ``upward`` where a peak spreads to higher bins, and ``downward`` to lower ones.

    >>> nonlinear_smoothing(torch.tensor([0.1, 8.0, 0.1, 0.1]), 0.5, 0.25).round(decimals=3)
    tensor([2., 8., 4., 2.])
    """
    bins = torch.arange(spectrum.shape[-1], dtype=spectrum.dtype, device=spectrum.device)
    logs = spectrum.clamp_min(1e-30).log()

    def spread(values: Tensor, decay: Tensor | float) -> Tensor:
        ramp = bins * (decay.log() if isinstance(decay, Tensor) else math.log(decay))
        return (values - ramp).cummax(-1).values + ramp

    return torch.maximum(spread(logs, upward), spread(logs.flip(-1), downward).flip(-1)).exp()


class NonlinearSmoothing(Submodule):
    """Decays are given for Carey's bins of 31.25 Hz, whatever the ``bin_width`` in hertz."""

    upward: Tensor
    downward: Tensor

    def __init__(
        self, bin_width: float, upward: float, downward: float, learnable: bool = False
    ) -> None:
        super().__init__()
        if not (0 < upward <= 1 and 0 < downward <= 1):
            raise ValueError(f"decays lie in (0, 1], which {upward} and {downward} do not")
        self.exponent = bin_width / CAREY_BIN_HZ
        register_tunable(self, "upward", upward, learnable)
        register_tunable(self, "downward", downward, learnable)

    def forward(self, spectrum: Tensor) -> Tensor:
        return nonlinear_smoothing(
            spectrum, self.upward**self.exponent, self.downward**self.exponent
        )


def decimation_weights(frequencies: Tensor) -> Tensor:
    """``(bins, channels)``: picks Carey's bins to 1 kHz, every second to 2 kHz, and so on."""
    wanted = [CAREY_BIN_HZ]
    while True:
        octaves_over_500_hz = max(0, math.floor(math.log2(wanted[-1] / 500)))
        if (following := wanted[-1] + CAREY_BIN_HZ * 2**octaves_over_500_hz) > frequencies[-1]:
            break
        wanted.append(following)
    nearest = (frequencies[:, None] - torch.tensor(wanted)).abs().argmin(0)
    return nn.functional.one_hot(nearest, len(frequencies)).T.to(frequencies.dtype)


class SmoothedSpectrum(BankedSpectrum):
    """``max over j of bins[j] * decay ** abs(i - j)``, summed into the channels of ``mel``.

    Decays are for each 31.25 Hz. With ``decimate`` the result is sampled instead of summed.

    >>> SmoothedSpectrum(pa.nn.MelSpectrum(pa.nn.Framing(8000)))(torch.randn(2, 8000))[0].shape
    torch.Size([2, 97, 23])
    """

    homes: ClassVar = {"upward": "smooth.upward", "downward": "smooth.downward"}
    fixed = ("decimate",)

    def __init__(
        self,
        mel: MelSpectrum,
        upward: float = 0.75,
        downward: float = 0.75,
        decimate: bool = False,
        learnable: bool = False,
    ) -> None:
        bank = mel.bank
        if decimate:
            bank = FilterBank(decimation_weights(mel.spectrogram.frequencies), bank.bin_width)
        super().__init__(mel.spectrogram, bank)
        self.smooth = NonlinearSmoothing(bank.bin_width, upward, downward, learnable)

    def forward(self, waveform: Tensor) -> Spectra:
        return self.summed(self.smooth(self.spectrogram(waveform)))
