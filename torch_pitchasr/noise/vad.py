"""Voiced, unvoiced or silent: voice activity from pitch (thesis 6.3.3)."""

from typing import NamedTuple

from torch import Tensor, nn

from torch_pitchasr.dsp.gradients import decibels, hard_step, register_tunable
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.padding import dilate
from torch_pitchasr.noise.snr import band_energy, clean_magnitude

FRICATION_HZ = 1800.0
_SLOPE_PER_DB = 0.5


class Activity(NamedTuple):
    """Decisions that are 0 or 1, and carry a sigmoid's gradient."""

    voiced: Tensor
    """``(batch, frames)``."""
    unvoiced: Tensor
    """``(batch, frames)``."""
    high_snr: Tensor
    """``(batch, 1)``: whether the utterance's SNR passes the switch."""

    @property
    def silent(self) -> Tensor:
        return 1 - self.voiced - self.unvoiced

    @property
    def labels(self) -> Tensor:
        """0 for silence, 1 for unvoiced and 2 for voiced speech."""
        return (2 * self.voiced + self.unvoiced).detach().round().long()


def voice_activity(
    voiced: Tensor,
    frication_snr: Tensor,
    snr: Tensor,
    reach: int | None = 20,
    frication_threshold: Tensor | float = 3.0,
    snr_switch: Tensor | float = 10.0,
) -> Activity:
    """Unvoiced speech is a frame within ``reach`` of voicing whose high band stands out.

    Under ``snr_switch`` that test finds mostly noise, so no frame is called unvoiced. A causal
    detector cannot wait for the voicing, and passes no ``reach``.
    """
    high_snr = hard_step(snr - snr_switch, _SLOPE_PER_DB)
    frication = hard_step(frication_snr - frication_threshold, _SLOPE_PER_DB)
    near = 1 if reach is None else dilate(voiced > 0.5, reach, reach)
    unvoiced = (1 - voiced) * near * frication * high_snr
    return Activity(voiced, unvoiced, high_snr)


class VoiceActivityDetector(nn.Module):
    """:func:`voice_activity` for spectra whose channels lie at ``frequencies``."""

    high_band: Tensor
    frication_threshold: Tensor
    snr_switch: Tensor

    def __init__(
        self,
        frequencies: Tensor,
        widths: Tensor,
        reach: int = 20,
        frication_threshold: float = 3.0,
        snr_switch: float = 10.0,
        floor: float = MAGNITUDE_FLOOR,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.reach = reach
        self.floor = floor
        self.register_buffer("high_band", (frequencies >= FRICATION_HZ) / widths, persistent=False)
        register_tunable(self, "frication_threshold", frication_threshold, learnable)
        register_tunable(self, "snr_switch", snr_switch, learnable)

    def forward(
        self, spectrum: Tensor, noise: Tensor, voiced: Tensor, snr: Tensor, causal: bool = False
    ) -> Activity:
        speech = band_energy(clean_magnitude(spectrum, noise, self.floor), self.high_band)
        margin = decibels(speech) - decibels(
            band_energy(noise.clamp_min(self.floor), self.high_band)
        )
        thresholds = self.frication_threshold, self.snr_switch
        return voice_activity(voiced, margin, snr, None if causal else self.reach, *thresholds)
