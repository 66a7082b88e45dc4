"""Whisper's log-mels where the mask finds them unreliable, as a network learned them through it."""

import math

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.context import ContextNetwork, Shape
from torch_pitchasr.dsp.mel import interpolation_weights
from torch_pitchasr.dsp.packaged import Weights, load_packaged
from torch_pitchasr.dsp.padding import valid_steps, weighted_mean
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.features.whisper import WhisperSpectrum
from torch_pitchasr.pitch.track import TYPICAL_F0, PitchTrack

_CHANNELS = 80
_SHAPE = Shape(192, (1, 2), 2, 192, (1, 2, 4, 8), (1,))
_QUIETEST, _LEAST_LEVEL = 1e-6, 1e-12
"""Powers: the first beside the speech's mean."""
_USUAL_DECADES, _SPREAD = -2.0, 1.5
_MOST_DECADES = 5.0


class WhisperImputation(Stage):
    """``spectrum * mask ** 2 * 10 ** ((1 - mask) * shift)``, with ``shift`` from a network.

    A gain alone can only take power away, and Whisper minds the holes that it leaves more than the
    noise. The network hears the spectrum, the mask and the pitch, on 80 channels.

    >>> mel, waveform = pa.frontend("whisper").spectrum, torch.randn(2, 16000)
    >>> track = pa.nn.NeuralTracker(mel.framing)(waveform)
    >>> WhisperImputation(mel)(mel(waveform), torch.rand(2, 100, 80), track).shape
    torch.Size([2, 100, 80])
    """

    inward: Tensor
    outward: Tensor

    def __init__(self, spectrum: WhisperSpectrum, weights: Weights = None) -> None:
        super().__init__()
        theirs, ours = (s.bank.frequencies for s in (spectrum, WhisperSpectrum(spectrum.framing)))
        self.register_buffer("inward", interpolation_weights(theirs, ours), persistent=False)
        self.register_buffer("outward", interpolation_weights(ours, theirs), persistent=False)
        self.network = load_packaged(_untrained, "whisper", weights)

    def forward(self, spectrum: Tensor, mask: Tensor, track: PitchTrack) -> Tensor:
        kept = spectrum * mask.square()
        level = weighted_mean(kept.mean(-1, keepdim=True), valid_steps(kept, track.lengths))
        decades = (spectrum @ self.inward / (level + _LEAST_LEVEL) + _QUIETEST).log10()
        octaves = (torch.where(track.f0 > 0, track.f0, TYPICAL_F0) / TYPICAL_F0).log2()
        inputs = [
            (decades - _USUAL_DECADES) / _SPREAD,
            ((mask @ self.inward).square() + _QUIETEST).log10(),
            torch.stack([2 * track.voicing - 1, octaves], -1),
        ]
        shift = self.network(torch.cat(inputs, -1), Timeline(track.lengths)) @ self.outward
        return kept * (math.log(10) * (1 - mask) * shift.clamp(-_MOST_DECADES, _MOST_DECADES)).exp()


def _untrained() -> ContextNetwork:
    """It starts as the gain alone."""
    network = ContextNetwork(2 * _CHANNELS + 2, _CHANNELS, _SHAPE)
    for parameter in network.project.parameters():
        nn.init.zeros_(parameter)
    return network
