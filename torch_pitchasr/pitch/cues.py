"""What the neural tracker looks at. No cue depends on the level or the sample rate.

Spectra are compressed by a root and compared with their mean over time. A mean of roots is moved
little by a click, and it holds whatever is steady: the microphone's colour, hum and machines.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torchaudio.functional import melscale_fbanks

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.spectrum import magnitude_spectrum
from torch_pitchasr.dsp.steps import state_of_means
from torch_pitchasr.dsp.timeline import Timeline

BIN_HZ = 15.625
BINS, RISING_BINS = 160, 96
_BRIEF_BINS, _BANDS = 120, 20
LEVELS = 2 * _BANDS + 1
_MEANS = state_of_means("loudness", "roots", "bands")


class Cues(NamedTuple):
    shape: Tensor
    """``(batch, frames, BINS)``: the flattened root of the magnitude. Only direction counts."""
    rise: Tensor
    """``(batch, frames, RISING_BINS)``: that root over its mean."""
    levels: Tensor
    """``(batch, frames, LEVELS)``: bands over their means, those means, and if it is causal."""


class PitchCues(nn.Module):
    long_window: Tensor
    brief_window: Tensor
    bands: Tensor

    def __init__(self, framing: Framing) -> None:
        super().__init__()
        self.framing, rate = framing, framing.sample_rate
        # Bins of nearly BIN_HZ at every rate, from a size that the FFT is quick at.
        self.n_fft = 16 * round(rate / BIN_HZ / 16)
        self.bin_width = rate / self.n_fft
        top = 2 * BIN_HZ * (_BRIEF_BINS - 1)
        bands = melscale_fbanks(_BRIEF_BINS, 40, top, _BANDS, round(2 * top))
        constants = {
            "long_window": torch.hann_window(round(0.048 * rate)),
            "brief_window": torch.hann_window(round(0.020 * rate)),
            "bands": bands / bands.sum(0),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)

    def _spectrum(
        self, waveform: Tensor, time: Timeline, window: Tensor, n_fft: int, bins: int
    ) -> Tensor:
        frames, present = time.split(waveform, self.framing, len(window)), min(bins, n_fft // 2 + 1)
        magnitude = magnitude_spectrum(frames, window, n_fft, present)
        return magnitude if present == bins else pad(magnitude, (0, bins - present), value=1e-10)

    def forward(self, waveform: Tensor, time: Timeline) -> Cues:
        roots = self._spectrum(waveform, time, self.long_window, self.n_fft, BINS).sqrt()
        brief = self._spectrum(waveform, time, self.brief_window, self.n_fft // 2, _BRIEF_BINS)
        bands = (brief @ self.bands).sqrt()
        if time.has_kernels(roots):
            return Cues(*time.through("tracker_step.cues", _MEANS, roots, bands, RISING_BINS))
        loudness, valid = bands.mean(-1), time.valid(roots)
        audible = valid & (loudness > 0.01 * time.mean("loudness", loudness, valid))

        def usual(name: str, values: Tensor) -> tuple[Tensor, Tensor]:
            mean = time.mean(name, values, audible)
            overall = mean.mean(-1, keepdim=True) + 1e-4
            return mean.add(overall, alpha=0.03), overall

        (usual_roots, _), (usual_bands, overall) = usual("roots", roots), usual("bands", bands)
        rise = (roots[..., :RISING_BINS] / usual_roots[..., :RISING_BINS]).clamp(0.7, 4)
        levels = [
            (bands / usual_bands).clamp(0.03, 8).log(),
            (usual_bands / overall).log().expand_as(bands),
            torch.full_like(bands[..., :1], time.memory is not None),
        ]
        return Cues(roots * usual_roots.rsqrt(), rise, torch.cat(levels, -1))
