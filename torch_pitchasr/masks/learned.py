"""A small network that refines the mask from pitch cues and its knowledge of speech."""

import math
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.mel import FilterBank, floored_log
from torch_pitchasr.dsp.padding import weighted_mean
from torch_pitchasr.dsp.temporal import TemporalNetwork, load_packaged
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack

PACKAGED_WEIGHTS = Path(__file__).parents[1] / "assets" / "mask.safetensors"
CHANNELS = 23
CUES = {
    "spectrum": CHANNELS,
    "edge_snr": CHANNELS,
    "vad_snr": CHANNELS,
    "tunnel_snr": CHANNELS,
    "harmonicity": CHANNELS,
    "pitch": 2,
}
"""The network's inputs in order, with their sizes. Only the first two are free of pitch."""


class Refinement(NamedTuple):
    """Logits for each point."""

    reliability: Tensor
    """That the speech is stronger than the noise."""
    speech_share: Tensor
    """Of the speech's magnitude over the mixture's, which is the gain that removes the noise."""


def channel_harmonicity(magnitude: Tensor, f0: Tensor, bank: FilterBank) -> Tensor:
    """Each channel's autocorrelation at the pitch lag over that at lag 0, from the spectrum."""
    frequencies = torch.arange(magnitude.shape[-1], device=f0.device).to(f0) * bank.bin_width
    power = magnitude.square()
    comb = torch.cos(2 * math.pi / f0.clamp_min(1)[..., None] * frequencies)
    return bank(power * comb) / (bank(power) + 1e-3) * (f0 > 0)[..., None]


def mask_cues(
    mel: Tensor,
    noises: tuple[Tensor, Tensor, Tensor],
    harmonicity: Tensor,
    track: PitchTrack,
    audible: Tensor,
) -> Tensor:
    """``CUES``, each scaled to about unit size. ``noises`` come from the edges, VAD and tunnels."""
    log_mel = floored_log(mel)
    # Centred on the loud frames, so that neither the level nor the pauses matter.
    centre = weighted_mean(log_mel.mean(-1, keepdim=True), mel.mean(-1).square() * audible)
    ratios = [(log_mel - floored_log(noise)).clamp(-2, 5) for noise in noises]
    octaves = (torch.where(track.f0 > 0, track.f0, TYPICAL_F0) / TYPICAL_F0).log2()
    pitch = torch.stack([2 * track.voicing - 1, octaves], -1)
    return torch.cat([(log_mel - centre).clamp_min(-7) / 1.5, *ratios, 2 * harmonicity, pitch], -1)


class LearnedMask(nn.Module):
    """From :func:`mask_cues` to a :class:`Refinement`. ``weights=None`` starts untrained."""

    def __init__(self, weights: str | Path | None = PACKAGED_WEIGHTS) -> None:
        super().__init__()
        self.network = load_packaged(
            lambda: TemporalNetwork(sum(CUES.values()), 96, 2 * CHANNELS, (1, 2, 4, 8, 1, 2)),
            weights,
        )

    def forward(self, cues: Tensor, lengths: Tensor | None = None) -> Refinement:
        return Refinement(*self.network(cues, lengths).chunk(2, -1))
