"""The enhancer's network: a gain for each bin to 8 kHz, and a comb filter for each band.

A wide network cannot place every harmonic, so it only decides, band by band, how far to trust
each of a few cues that have the full resolution.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.mel import interpolation_weights
from torch_pitchasr.dsp.steps import state_of_means
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.suppression import a_period_apart, coherence_of, inner, trusted_cues
from torch_pitchasr.pitch.track import LOWEST_F0, TYPICAL_F0, PitchTrack

BINS, _FINE_BINS, BANDS, _CUES = 240, 128, 32, 7
"""Bins are 33 Hz apart at every sample rate."""
_BIN_HZ = 100 / 3
_SHAPE = Shape(192, (1, 2), 4, 224, (1, 2, 4, 8), (1, 2, 1))
_MEANS = state_of_means("loudness", "usual", "quiet")


class Suppression(NamedTuple):
    """Each is ``(batch, frames, bins)``, with all the bins of the sample rate or just ``BINS``."""

    spectrum: Tensor
    """All bins, as real and imaginary parts in a dimension before them."""
    periodic: Tensor
    """The same of the mean of the signal a period earlier and a period later."""
    logits: Tensor
    """Of the gain."""
    comb: Tensor
    """How far to go from the spectrum towards the periodic one."""


def _spectrum(windowed: Tensor) -> Tensor:
    return torch.view_as_real(torch.fft.rfft(windowed)).mT.contiguous()


def network_bins(values: Tensor) -> Tensor:
    """The lowest ``BINS`` of the last dimension, with zeros for those that a low rate lacks."""
    return (
        values[..., :BINS]
        if values.shape[-1] >= BINS
        else pad(values, (0, BINS - values.shape[-1]))
    )


def _band_centres() -> Tensor:
    """In bins, on a scale like the mel's."""
    return torch.linspace(0, math.log1p((BINS - 1) / 20), BANDS).expm1() * 20


def band_frequencies() -> Tensor:
    return _band_centres() * _BIN_HZ


def band_spread(frequencies: Tensor) -> Tensor:
    """``(BANDS, frequencies)``: what interpolates a value for each band."""
    return interpolation_weights(band_frequencies(), frequencies)


class DenoisingNetwork(nn.Module):
    look_ahead = 3
    """Frames. It adds nothing to the tracker's, since only the spectrum is read ahead."""
    window: Tensor
    spread: Tensor
    pool: Tensor
    radians: Tensor

    def __init__(self, framing: Framing, shape: Shape = _SHAPE) -> None:
        super().__init__()
        self.framing, self.size = framing, 3 * framing.samples(0.01)
        self.bin_width = framing.sample_rate / self.size
        self.longest_period = round(framing.sample_rate / LOWEST_F0)
        reach = (
            self.longest_period + max(0, self.size - framing.frame_length) + 2 * framing.overhang
        )
        self.margin = max(self.look_ahead, reach // framing.hop_length + 1)
        """Hops that hold a window a period earlier and later. In the enhancer, its look-ahead."""
        spread = interpolation_weights(_band_centres(), torch.arange(BINS).to(_band_centres()))
        constants = {
            "window": torch.hann_window(self.size).sqrt(),
            "spread": spread,
            "pool": (spread / spread.sum(1, keepdim=True)).T.contiguous(),
            "radians": 2 * math.pi * self.bin_width * torch.arange(BINS),
        }
        for name, value in constants.items():
            self.register_buffer(name, value, persistent=False)
        inputs = _FINE_BINS + (self.look_ahead + 5) * BANDS + 3
        self.body = ContextNetwork(inputs, _FINE_BINS + (2 + _CUES) * BANDS, shape)

    def transform(self, frames: Tensor) -> Tensor:
        return _spectrum(frames * self.window)

    def _periodic(self, waveform: Tensor, f0: Tensor, time: Timeline) -> Tensor:
        framing = self.framing
        period = (framing.sample_rate / f0.clamp_min(LOWEST_F0)).round().long()
        padded = time.widened("periods", waveform, framing, self.margin)
        first = self.margin * framing.hop_length - framing.overhang
        first -= (self.size - framing.frame_length) // 2
        starts = first + torch.arange(f0.shape[1], device=f0.device) * framing.hop_length
        return _spectrum(a_period_apart(padded, starts, period, self.window))

    def _levels(self, power: Tensor, varying: Tensor, time: Timeline) -> tuple[Tensor, ...]:
        """Each point over its bin's usual and quiet level, and what those two levels are like.

        They are means of roots, which a click moves little. Digital silence has no part in them.
        """
        if time.has_kernels(power):
            logs = time.through("enhancer_step.levels", _MEANS, power, varying)[0].log()
            return logs[0], logs[1], torch.cat((logs[2:] @ self.pool).unbind(), -1)
        roots = (power + TINY_POWER).sqrt().sqrt()
        loudness, valid = roots.mean(-1), time.valid(roots)
        audible = valid & varying & (loudness > 0.01 * time.mean("loudness", loudness, valid))
        usual = time.mean("usual", roots, audible)
        overall = usual.mean(-1, keepdim=True) + 1e-4
        usual = usual.add(overall, alpha=0.03)
        raised = roots.add(usual, alpha=0.1)
        nearness = time.mean("quiet", raised.reciprocal(), audible) + 0.1 / usual
        rise = (raised / usual).clamp_max(12).log()
        snr = (raised * nearness).clamp(0.3, 20).log()
        levels = torch.cat(
            [(usual / overall).log() @ self.pool, (usual * nearness).log() @ self.pool], -1
        )
        return rise, snr, levels.expand(-1, power.shape[1], -1)

    def forward(self, waveform: Tensor, track: PitchTrack, time: Timeline) -> Suppression:
        """``waveform`` has no offset, and is zero in its padding.

        In a stream, the ``track`` and the result come ``look_ahead`` frames after the waveform.
        """
        pieces = time.split(waveform, self.framing, self.size)
        spectrum = self.transform(pieces)
        low = network_bins(spectrum)
        power, frames, ahead = inner(low, low), pieces.shape[1], self.look_ahead
        middle = pieces[..., self.size // 3 : 2 * self.size // 3]
        # Taking off the offset has turned digital silence into a constant.
        rise, snr, levels = self._levels(power, middle.amax(-1) > middle.amin(-1), time)
        band_rise = rise @ self.pool
        coming = time.around("coming", band_rise, 0, ahead)
        around = time.around("peaks", rise - band_rise @ self.spread, 2, ahead)
        spectrum, power, snr, levels = time.held("waiting", (spectrum, power, snr, levels), ahead)

        f0 = torch.where(track.f0 > 0, track.f0, TYPICAL_F0)
        periodic = self._periodic(waveform, f0, time)
        low, low_periodic = network_bins(spectrum), network_bins(periodic)
        voicing = (track.voicing * (track.f0 > 0))[..., None]
        coherence = coherence_of(low, low_periodic, power, voicing)
        band_snr = snr @ self.pool
        pitch = (f0 / TYPICAL_F0).log2()[..., None], 2 * track.voicing[..., None] - 1
        inputs = [
            snr[..., :_FINE_BINS],
            *(coming[:, k : k + frames] for k in range(self.look_ahead + 1)),
            *(band_snr, levels, 2 * coherence @ self.pool, *pitch),
            torch.full_like(voicing, time.memory is not None),
        ]
        decided = self.body(torch.cat(inputs, -1), time.later(ahead))
        fine, gates = decided.split([_FINE_BINS, (2 + _CUES) * BANDS], -1)
        harmonics = voicing * torch.cos(self.radians / f0[..., None])
        cues = around, snr - band_snr @ self.spread, harmonics, coherence
        comb, logits = trusted_cues(gates.unflatten(-1, (-1, BANDS)), self.spread, *cues)
        logits = logits + pad(fine, (0, BINS - _FINE_BINS))
        return Suppression(spectrum, periodic, logits, (comb - 1).sigmoid() * (voicing > 0))
