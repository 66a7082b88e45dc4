"""The gain that removes the noise: what `fbank-denoised` and the enhancer apply."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr import released
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.kaldi import KaldiSpectrum
from torch_pitchasr.dsp.mel import interpolation_weights
from torch_pitchasr.dsp.packaged import LATEST, Weights, load_packaged
from torch_pitchasr.dsp.padding import centred, smooth_channels
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.features.whisper import WhisperSpectrum
from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import runs_a_step
from torch_pitchasr.kernels.suppression import inner
from torch_pitchasr.masks.denoiser_v1 import BandSuppression
from torch_pitchasr.masks.denoising_network import (
    BANDS,
    BINS,
    DenoisingNetwork,
    Suppression,
    band_spread,
)
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.pitch import PitchTrack

ATTENUATION = 17.0
"""The most that is taken off, in decibels. Recognisers that know noise lose by more."""
_LEAST_GAIN_V1 = 0.02
_LEANING = 12.0
"""Recognisers would rather keep a doubtful point than lose it. Listeners, at depth, would not."""
_TOP_BINS, _TREBLE_SMOOTHING = 75, 31
_PAUSE_SHARPNESS = 4
"""The power of a frame's share of noise that is its weight as a pause: a half gives a sixteenth."""
_ENOUGH_PAUSES = 0.05
"""Their share of the frames from which the treble's noise counts as known."""
_OVERSUBTRACTION, _LEAST_ODDS = 1.3, 0.02
"""Ratios of power. A smoothed noise scatters around its mean, so a little more is taken off."""
_MOST_OVER_TOP_OCTAVE = 4.0
"""In logits, chosen on the packaged clips: how far the treble may open beyond the band under it."""


class Suppressor(Stage):
    """``(least + (1 - least) * sigmoid(slope * (logit - threshold))) ** strength``.

    The logits come from ``network``, raised by ``log(1 + 12 * least)``, or with the v1 weights from
    ``analysis`` at ``frequencies``. A threshold or a slope for each band is spread over those.
    """

    threshold: Tensor
    slope: Tensor
    strength: Tensor
    spread: Tensor

    def __init__(
        self,
        framing: Framing,
        frequencies: Tensor,
        strength: float = 1.0,
        threshold: Tunable = 0.0,
        slope: Tunable = 1.0,
        attenuation: float = ATTENUATION,
        weights: Weights = LATEST,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if framing.sample_rate < 8000:
            raise ValueError(f"denoising needs at least 8000 Hz, not {framing.sample_rate}")
        if not attenuation >= 0:
            raise ValueError(f"attenuation is in decibels from 0 up, which {attenuation} is not")
        self.framing, self.attenuation, first_generation = framing, attenuation, weights == "v1"
        self.analysis = BandSuppression(framing, frequencies) if first_generation else None
        self.network = (
            None
            if first_generation
            else load_packaged(lambda: DenoisingNetwork(framing), "enhancer", weights)
        )
        self.register_buffer("spread", band_spread(frequencies), persistent=False)
        for name, value in ("threshold", threshold), ("slope", slope), ("strength", strength):
            register_tunable(self, name, value, learnable)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        released.follow_generation(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    @property
    def least(self) -> float:
        return _LEAST_GAIN_V1 if self.network is None else 10 ** (-self.attenuation / 20)

    def gain(self, logits: Tensor) -> Tensor:
        leaning = 0.0 if self.network is None else math.log1p(_LEANING * self.least)
        share = soft_mask(logits, self._spread(self.threshold) - leaning, self._spread(self.slope))
        gain, strength = self.least + TINY_POWER + (1 - self.least) * share, self.strength
        # A power takes as long as all the rest, and the usual one changes nothing.
        return gain if runs_a_step(gain) and strength.tolist() == 1 else gain**strength

    def _spread(self, setting: Tensor) -> Tensor:
        if setting.dim() and setting.shape[0] != BANDS:
            raise ValueError(f"the enhancer takes one value or {BANDS}, not {setting.shape[0]}")
        return setting @ self.spread if setting.dim() else setting

    def suppress(self, waveform: Tensor, track: PitchTrack, time: Timeline) -> Suppression:
        """The network's result, with a logit for each of the sample rate's bins."""
        assert self.network is not None
        found = self.network(waveform, track, time.within("network"))
        bins = found.spectrum.shape[-1]
        if bins <= BINS:
            return found._replace(logits=found.logits[..., :bins], comb=found.comb[..., :bins])
        treble = _treble_logits(found, time.later(self.network.look_ahead))
        comb = torch.cat([found.comb, torch.zeros_like(treble)], -1)
        return found._replace(logits=torch.cat([found.logits, treble], -1), comb=comb)


def _treble_logits(found: Suppression, time: Timeline) -> Tensor:
    """Above 8 kHz, a Wiener gain over the noise of the frames whose top octave is only noise."""
    top = found.logits[..., -_TOP_BINS:].mean(-1, keepdim=True)
    treble = found.spectrum[..., BINS:]
    if treble.shape[-1] == 1:
        return top
    magnitude = smooth_channels((inner(treble, treble) + TINY_POWER).sqrt(), _TREBLE_SMOOTHING)
    valid = time.valid(top)
    pauses = (-top[..., 0]).sigmoid() ** _PAUSE_SHARPNESS * valid
    noise = time.mean("treble", magnitude.sqrt(), pauses).square() + 1e-10
    odds = ((magnitude / noise).square() - _OVERSUBTRACTION).clamp_min(_LEAST_ODDS).log()
    # Where the top octave has no pauses the recording is clean, and the noise is not known.
    trust = (time.mean("pauses", pauses[..., None], valid) / _ENOUGH_PAUSES).clamp_max(1)
    return torch.lerp(top, torch.minimum(odds, top + _MOST_OVER_TOP_OCTAVE), trust)


class Denoiser(Suppressor):
    """The enhancer's gain in the channels of ``spectrum``: ``(batch, frames, channels)``.

    A channel's gain is the root of the share of its power that the gains of its bins leave.

    >>> mel, waveform = pa.nn.MelSpectrum(Framing(8000)), torch.randn(2, 8000)
    >>> Denoiser(mel)(waveform, pa.pitch_tracker()(waveform)).shape
    torch.Size([2, 97, 23])
    """

    filters: Tensor

    def __init__(
        self,
        spectrum: KaldiSpectrum | BankedSpectrum | WhisperSpectrum,
        strength: float = 1.0,
        threshold: Tunable = 0.0,
        slope: Tunable = 1.0,
        attenuation: float = ATTENUATION,
        weights: Weights = LATEST,
        learnable: bool = False,
    ) -> None:
        framing, bank = spectrum.framing, spectrum.bank
        shape = strength, threshold, slope, attenuation
        super().__init__(framing, bank.frequencies, *shape, weights, learnable)
        ours = torch.fft.rfftfreq(3 * framing.samples(0.01), 1 / framing.sample_rate)
        theirs = bank.bin_width * torch.arange(len(bank.weights))
        # In float32 the product's last bits would depend on the number of threads.
        filters = interpolation_weights(ours, theirs).double() @ bank.weights.double()
        self.register_buffer("filters", filters.to(bank.weights), False)

    def _spread(self, setting: Tensor) -> Tensor:
        """Its settings are already those of its channels."""
        return setting

    def forward(self, samples: Tensor, track: PitchTrack) -> Tensor:
        """``samples`` is the waveform before any conditioning."""
        waveform = centred(samples, self.framing.span(track.lengths))
        if self.analysis is not None:
            return self.gain(self.analysis(waveform, track))
        spectrum, _, logits, _ = self.suppress(waveform, track, Timeline(track.lengths))
        power = inner(spectrum, spectrum) + TINY_POWER
        kept = (power * logits.sigmoid().square()) @ self.filters / (power @ self.filters + 1e-30)
        return self.gain(torch.logit((kept + 1e-12).sqrt(), 1e-6))
