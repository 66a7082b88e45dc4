"""Voiced, unvoiced or silent: voice activity from pitch (thesis 6.3.3)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import decibels, hard_step, register_tunable
from torch_pitchasr.dsp.padding import valid_steps
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.kernels.sequences import dilate
from torch_pitchasr.noise.snr import band_energy, clean_magnitude, utterance_snr

FRICATION_HZ, _HUM_HZ = 1800.0, 150.0
VOICING_REACH = 0.2
"""Seconds from voicing within which unvoiced speech is sought."""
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


class VoiceActivityDetector(Stage):
    """Each frame as voiced, unvoiced or silent, from a spectrum, a rough noise and the voicing.

    A frame within 0.2 s of voicing is unvoiced speech if its SNR above 1.8 kHz passes
    ``frication_threshold``, and the recording's SNR passes ``snr_switch``. Spectra are
    ``(batch, frames, channels)``, and the rest is ``(batch, frames)``.

    >>> vad = VoiceActivityDetector(pa.nn.MelSpectrum(pa.nn.Framing(8000)))
    >>> spectrum = torch.tensor([1.0, 9, 9])[None, :, None].expand(1, 3, 23)
    >>> vad(spectrum, torch.ones(1, 3, 23), torch.tensor([[0.0, 0, 1]])).labels
    tensor([[0, 1, 2]])
    """

    can_do_without = ("audible",)
    bands: Tensor
    frication_threshold: Tensor
    snr_switch: Tensor

    def __init__(
        self,
        spectrum: BankedSpectrum,
        frication_threshold: float = 3.0,
        snr_switch: float = 10.0,
        causal: bool = False,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.reach = None if causal else spectrum.framing.hops(VOICING_REACH)
        self.memory = memory_of(spectrum.framing, causal)
        self.floor = math.exp(spectrum.log_floor)
        whole, high = torch.ones_like(spectrum.widths), spectrum.frequencies >= FRICATION_HZ
        bands = torch.stack([whole, high, spectrum.frequencies > _HUM_HZ])
        self.register_buffer("bands", bands / spectrum.widths, False)
        register_tunable(self, "frication_threshold", frication_threshold, learnable)
        register_tunable(self, "snr_switch", snr_switch, learnable)

    def forward(
        self,
        spectrum: Tensor,
        noise: Tensor,
        voiced: Tensor,
        audible: Tensor | None = None,
        *,
        time: Timeline | None = None,
    ) -> Activity:
        audible = valid_steps(spectrum, None) if audible is None else audible
        clean, (whole, high, above_hum) = clean_magnitude(spectrum, noise, self.floor), self.bands
        everywhere, above = band_energy(noise, whole), band_energy(noise, above_hum)
        # Hum hides no fricative, so where it is most of the noise it has no say in the SNR.
        masking_noise = torch.where(everywhere > 2 * above, above, everywhere)
        time = time or Timeline(None, self.memory)
        snr = utterance_snr(band_energy(clean, whole), masking_noise, voiced, audible, time)
        hiss = band_energy(noise.clamp_min(self.floor), high)
        margin = decibels(band_energy(clean, high)) - decibels(hiss)
        thresholds = self.frication_threshold, self.snr_switch
        return voice_activity(voiced, margin, snr, self.reach, *thresholds)
