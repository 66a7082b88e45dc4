"""The tracker without weights: a harmonic comb, level cues and Viterbi smoothing."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.filters import OffsetFilter
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.gradients import decibels, register_tunable
from torch_pitchasr.dsp.level import speech_level
from torch_pitchasr.dsp.padding import weighted_mean
from torch_pitchasr.pitch.base import PitchTracker
from torch_pitchasr.pitch.salience import (
    POOL,
    STEPS_PER_OCTAVE,
    BandPower,
    BandSpectrum,
    HarmonicSalience,
    candidate_grid,
    peak_frequency,
    pooled,
)
from torch_pitchasr.pitch.smoothing import PitchSmoother

# Penalties on a frame's salience, fitted on development speakers in noise.
_WEAK_DB, _PER_WEAK_DB = 14.0, 0.014
_CLEAR_SNR_DB, _BURIED = 7.5, 0.17
_USUAL_OCTAVES, _PER_STRAY_OCTAVE = 0.5, 0.16
_VOICING_SLOPE = 20.0


class CombTracker(PitchTracker):
    """A frame is voiced when its best comb, less some penalties, beats ``threshold``.

    Frames pay for being weak or near the noise, which rejects background voices. Candidates pay
    for straying from the recording's mean pitch, which rejects octave errors.

    >>> CombTracker(Framing(8000))(torch.randn(2, 8000)).f0.shape
    torch.Size([2, 97])
    """

    name = "comb"
    first_harmonics: Tensor

    def __init__(
        self,
        framing: Framing,
        f_min: float = 50.0,
        f_max: float = 500.0,
        threshold: float = 0.11,
        learnable: bool = False,
    ) -> None:
        super().__init__(framing, f_min, f_max, limits=(30, 1000))
        self.remove_offset = OffsetFilter(framing.sample_rate)
        candidates = candidate_grid(f_min, f_max)
        self.spectrum = BandSpectrum(framing, 0.048, 2000)
        self.brief_spectrum = BandSpectrum(framing, 0.024, max(550, 1.1 * f_max))
        self.salience = HarmonicSalience(self.spectrum.frequencies, candidates)
        self.smooth = PitchSmoother(len(candidates) // POOL, 2, step_cost=0.003, switch_cost=0.09)
        above_rumble = (self.brief_spectrum.frequencies >= 100).float()
        self.register_buffer("first_harmonics", above_rumble, persistent=False)
        self.power = BandPower(self.brief_spectrum, self.first_harmonics)
        register_tunable(self, "threshold", threshold, learnable)

    def _track(
        self, waveform: Tensor, lengths: Tensor | None, time: object = None
    ) -> tuple[Tensor, Tensor]:
        waveform = self.remove_offset(waveform, lengths)
        lengths = self.framing.frame_lengths(waveform, lengths)
        power = self.power(waveform)
        level = speech_level(power, lengths)
        magnitude = self.spectrum(waveform)
        noise = weighted_mean(magnitude, level.audible & (power <= level.noise))
        salience = self.salience(magnitude, noise, weighted_mean(magnitude, level.audible))

        loudness = power / level.speech
        snr = decibels(power) - decibels(level.noise)
        penalty = _PER_WEAK_DB * (-_WEAK_DB - decibels(loudness)).clamp_min(0)
        penalty = penalty + _BURIED * (1 - snr / _CLEAR_SNR_DB).clamp(0, 1)
        scores = pooled(salience) - (self.threshold + penalty)[..., None]
        scores = scores - self._stray_penalty(scores.detach(), loudness.detach() * level.audible)
        voicing = torch.sigmoid(_VOICING_SLOPE * scores.amax(-1))
        choice = self.smooth(scores, lengths)
        return peak_frequency(salience, choice, self.f_min, self.f_min, self.f_max), voicing

    @staticmethod
    def _stray_penalty(scores: Tensor, loudness: Tensor) -> Tensor:
        octaves = torch.arange(scores.shape[-1], device=scores.device) * POOL / STEPS_PER_OCTAVE
        best, index = scores.max(-1)
        weights = best.clamp_min(0) * loudness.clamp_max(1).sqrt()
        centre = weighted_mean(octaves[index].to(scores), weights)[..., None]
        return _PER_STRAY_OCTAVE * ((octaves - centre).abs() - _USUAL_OCTAVES).clamp(0, 1)
