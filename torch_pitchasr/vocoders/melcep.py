"""Mel-cepstral analysis and its synthesis filter, with simple or mixed excitation."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.spectrum import fft_size
from torch_pitchasr.features.mel_cepstra import MelCepstrum, mel_alpha
from torch_pitchasr.kernels.magnitudes import power_of
from torch_pitchasr.pitch import DEFAULT_TRACKER
from torch_pitchasr.vocoders.analysis import POWER_FLOOR
from torch_pitchasr.vocoders.base import Vocoder


class MelCepstralParameters(NamedTuple):
    f0: Tensor
    mel_cepstrum: Tensor
    lengths: Tensor


class MelCepstralVocoder(Vocoder):
    """Fixed 25 ms windows. ``mixed`` excitation is noise above ``cutoff`` hertz when voiced."""

    name = "melcep"
    window: Tensor

    def __init__(
        self,
        sample_rate: int,
        order: int = 39,
        excitation: Literal["mixed", "simple"] = "mixed",
        cutoff: float = 4000.0,
        tracker: str = DEFAULT_TRACKER,
    ) -> None:
        super().__init__(sample_rate, order, tracker)
        if excitation not in ("mixed", "simple"):
            raise ValueError(f"excitation is mixed or simple, not {excitation!r}")
        self.cutoff = cutoff if excitation == "mixed" else 2.0 * sample_rate
        window = torch.blackman_window(2 * self.framing.samples(0.0125), periodic=False)
        self.register_buffer("window", window / window.norm(), persistent=False)
        self.analysis_fft = fft_size(max(len(window), 12 * order))
        self.estimate = MelCepstrum(self.analysis_fft, order, mel_alpha(sample_rate))

    def mel_cepstra(self, windowed: Tensor) -> Tensor:
        """The analysis of windowed frames, ``(..., N)``."""
        return self.estimate(power_of(torch.fft.rfft(windowed, self.analysis_fft)) + POWER_FLOOR)

    def _analyze(
        self, frames: Tensor, f0: Tensor, period: Tensor, lengths: Tensor
    ) -> MelCepstralParameters:
        size = len(self.window)
        middle = frames.narrow(-1, (frames.shape[-1] - size) // 2, size)
        return MelCepstralParameters(f0, self.mel_cepstra(middle * self.window), lengths)

    def _filter(self, parameters: MelCepstralParameters) -> tuple[Tensor, Tensor, Tensor]:
        log_magnitude, phase = self.cepstrum.log_response(parameters.mel_cepstrum)
        return log_magnitude, phase, torch.sigmoid((self.frequencies - self.cutoff) / 100)
