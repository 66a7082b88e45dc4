"""The first and last frames of a recording as a sample of its noise."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.padding import masked_quantile, valid_steps
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.features.spectra import BankedSpectrum
from torch_pitchasr.kernels.sequences import dilate
from torch_pitchasr.noise.extrapolation import extrapolate_noise
from torch_pitchasr.noise.snr import band_energy
from torch_pitchasr.noise.transients import LONGEST_TRANSIENT, transient_frames
from torch_pitchasr.noise.vad import VOICING_REACH

_QUIET_QUANTILE = 0.1
_QUIET_RATIO = 4.0


def edge_frames(audible: Tensor, count: int = 10) -> Tensor:
    """The first and the last ``count`` audible frames, which the papers take for noise."""
    rank = audible.cumsum(1)
    return audible & ((rank <= count) | (rank > rank[:, -1:] - count))


class EdgeNoise(Stage):
    """The noise of ``(batch, frames, channels)``, extrapolated from its first and last 0.1 s.

    Unless ``trust_edges``, only those within 6 dB of the quiet frames count, since a trimmed clip
    has speech there. Given ``voiced``, ``(batch, frames)``, long pauses count too.

    >>> noise = EdgeNoise(pa.nn.MelSpectrum(pa.nn.Framing(8000)))
    >>> noise(torch.rand(2, 97, 23)).shape
    torch.Size([2, 97, 23])
    """

    can_do_without = ("audible", "voiced")
    weights: Tensor

    def __init__(
        self, spectrum: BankedSpectrum, trust_edges: bool = False, noise_context: float = 0.1
    ) -> None:
        super().__init__()
        hops, self.trust_edges = spectrum.framing.hops, trust_edges
        self.edge, self.context = hops(0.1), hops(noise_context)
        self.reach, self.longest_transient = hops(VOICING_REACH), hops(LONGEST_TRANSIENT)
        self.register_buffer("weights", torch.reciprocal(spectrum.widths), persistent=False)

    def forward(
        self, spectrum: Tensor, audible: Tensor | None = None, voiced: Tensor | None = None
    ) -> Tensor:
        audible = valid_steps(spectrum, None) if audible is None else audible
        energy = band_energy(spectrum, self.weights)
        known = self.at_edges(energy, audible)
        if voiced is not None:
            passing = transient_frames(energy, audible, self.longest_transient, Timeline())
            known = self.with_pauses(known, voiced, passing)
        return extrapolate_noise(spectrum, known, audible, self.context)

    def at_edges(self, energy: Tensor, audible: Tensor) -> Tensor:
        known = edge_frames(audible, self.edge)
        if self.trust_edges:
            return known
        return known & (energy <= _QUIET_RATIO * masked_quantile(energy, audible, _QUIET_QUANTILE))

    def with_pauses(self, known: Tensor, voiced: Tensor, transient: Tensor) -> Tensor:
        if self.trust_edges:
            return known
        near = dilate(voiced > 0.5, self.reach, self.reach)
        return ~(near | transient) | (known & (voiced < 0.5))
