"""Stages that turn a waveform into a magnitude for each frame and channel."""

from typing import ClassVar, NamedTuple

from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable
from torch_pitchasr.dsp.mel import LOG_MEL_FLOOR, FilterBank, MelFilterBank
from torch_pitchasr.dsp.spectrum import Spectrogram
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.bands import band_sums


class Spectra(NamedTuple):
    spectrum: Tensor
    """``(batch, frames, channels)``."""
    bins: Tensor
    """``(batch, frames, bins)``: the magnitudes that the channels sum."""
    filters: Tensor
    """``(bins, channels)``: the weights of those sums."""


class BankedSpectrum(Stage):
    """What the spectra share whose channels are the filters of ``bank``."""

    log_floor = LOG_MEL_FLOOR
    look_ahead: int | None = 0

    def __init__(self, spectrogram: Spectrogram, bank: FilterBank) -> None:
        super().__init__()
        self.framing, self.spectrogram, self.bank = spectrogram.framing, spectrogram, bank

    @property
    def frequencies(self) -> Tensor:
        return self.bank.frequencies

    @property
    def widths(self) -> Tensor:
        return self.bank.widths

    def plain(self, waveform: Tensor) -> Tensor:
        """These channels of the ordinary spectrogram."""
        return self.bank(self.spectrogram(waveform))

    def summed(self, bins: Tensor) -> Spectra:
        filters = self.bank.filters()
        return Spectra(band_sums(bins, filters), bins, filters)


class MelSpectrum(BankedSpectrum):
    """``Spectrogram`` summed under ``n_mels`` triangles: ``(batch, samples)`` to ``Spectra``.

    ``channel_gains``, in decibels, and the frequency ``warp`` fit it to a microphone and a voice.

    >>> MelSpectrum(Framing(8000))(torch.randn(2, 8000)).spectrum.shape
    torch.Size([2, 97, 23])
    """

    kind, fixed = "mel", ("n_mels", "f_min", "f_max")
    homes: ClassVar = {"channel_gains": "bank.channel_gains", "warp": "bank.warp"}

    def __init__(
        self,
        framing: Framing,
        n_mels: int = 23,
        f_min: float = 64.0,
        f_max: float | None = None,
        channel_gains: Tunable = 0.0,
        warp: float = 1.0,
    ) -> None:
        spectrogram = Spectrogram(framing)
        bank = MelFilterBank(
            framing.sample_rate, spectrogram.n_fft, n_mels, f_min, f_max, channel_gains, warp
        )
        super().__init__(spectrogram, bank)

    def forward(self, waveform: Tensor) -> Spectra:
        return self.summed(self.spectrogram(waveform))
