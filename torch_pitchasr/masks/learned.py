"""A small network that refines the mask from pitch cues and its knowledge of speech."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_pitchasr import released
from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.mel import MelFilterBank, floored_log
from torch_pitchasr.dsp.packaged import Weights, load_packaged
from torch_pitchasr.dsp.padding import weighted_mean
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.temporal import TemporalNetwork
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.features.spectra import MelSpectrum
from torch_pitchasr.masks.snr import soft_mask
from torch_pitchasr.noise.edges import EdgeNoise
from torch_pitchasr.noise.tunnelling import TunnelNoise
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack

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
    mask: Tensor
    """How likely the speech is to be stronger than the noise."""
    speech_share: Tensor
    """The logit of the speech's magnitude over the mixture's, which is the gain that cleans it."""


def _network(first_generation: bool) -> nn.Module:
    if first_generation:
        return TemporalNetwork(sum(CUES.values()), 96, 2 * CHANNELS, (1, 2, 4, 8, 1, 2))
    shape = Shape(128, (1, 2), 4, 160, (1, 2, 4, 8), (1, 2))
    return ContextNetwork(sum(CUES.values()), 2 * CHANNELS, shape)


class LearnedMask(Stage):
    """``sigmoid(slope * (network(cues) - threshold))`` for 23 mel channels from 64 to 4000 Hz.

    The cues are the log-mels, their SNR over the edges, the VAD's noise (``extrapolated``) and the
    tunnels, each channel's harmonicity, and the pitch. ``weights=None`` starts untrained.

    >>> mel, waveform = MelSpectrum(pa.nn.Framing(8000)), torch.randn(2, 8000)
    >>> (spectrum, bins, filters), track = mel(waveform), pa.pitch_tracker()(waveform)
    >>> audible = torch.ones(2, 97, dtype=torch.bool)
    >>> LearnedMask(mel)(spectrum, bins, filters, spectrum / 2, waveform, track, audible).mask.shape
    torch.Size([2, 97, 23])
    """

    threshold: Tensor
    slope: Tensor
    radians: Tensor

    def __init__(
        self,
        mel: MelSpectrum,
        threshold: Tunable = 0.0,
        slope: Tunable = 1.0,
        weights: Weights = "v2",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(mel.bank, MelFilterBank) or mel.bank.layout != (CHANNELS, 64, 4000):
            raise ValueError(f"the learned mask takes {CHANNELS} channels from 64 to 4000 Hz")
        self.edges, self.tunnels = EdgeNoise(mel), TunnelNoise(mel.framing)
        self.network = load_packaged(lambda: _network(weights == "v1"), "mask", weights)
        self.register_buffer("radians", 2 * math.pi * mel.spectrogram.frequencies, False)
        register_tunable(self, "threshold", threshold, learnable)
        register_tunable(self, "slope", slope, learnable)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        released.follow_generation(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def cues(
        self,
        spectrum: Tensor,
        bins: Tensor,
        filters: Tensor,
        extrapolated: Tensor,
        waveform: Tensor,
        track: PitchTrack,
        audible: Tensor,
    ) -> Tensor:
        """``CUES``, each scaled to about unit size."""
        log_mel, f0 = floored_log(spectrum), track.f0[..., None]
        # Centred on the loud frames, so that neither the level nor the pauses matter.
        centre = weighted_mean(log_mel.mean(-1, True), spectrum.mean(-1).square() * audible)
        noises = self.edges(spectrum, audible), extrapolated, self.tunnels(waveform, track, filters)
        ratios = [(log_mel - floored_log(noise)).clamp(-2, 5) for noise in noises]
        # Each channel's autocorrelation at the pitch lag, over that at lag 0.
        power, comb = bins.square(), torch.cos(self.radians / f0.clamp_min(1))
        harmonicity = (power * comb) @ filters / (power @ filters + 1e-3) * (f0 > 0)
        octaves = (torch.where(f0 > 0, f0, TYPICAL_F0) / TYPICAL_F0).log2()
        pitch = 2 * harmonicity, 2 * track.voicing[..., None] - 1, octaves
        return torch.cat([(log_mel - centre).clamp_min(-7) / 1.5, *ratios, *pitch], -1)

    def refine(self, cues: Tensor, lengths: Tensor | None) -> Refinement:
        reliability, speech_share = self.network(cues, Timeline(lengths)).chunk(2, -1)
        return Refinement(soft_mask(reliability, self.threshold, self.slope), speech_share)

    def forward(
        self,
        spectrum: Tensor,
        bins: Tensor,
        filters: Tensor,
        extrapolated: Tensor,
        waveform: Tensor,
        track: PitchTrack,
        audible: Tensor,
    ) -> Refinement:
        cues = self.cues(spectrum, bins, filters, extrapolated, waveform, track, audible)
        return self.refine(cues, track.lengths)
