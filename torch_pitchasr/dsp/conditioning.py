"""The first stage of a front end: the samples on the scale that its spectrum expects."""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import check_scale
from torch_pitchasr.dsp.filters import OffsetFilter, PreEmphasis
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import FULL_SCALE, LevelNormalization, frame_power, speech_level
from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.transients import beeps


class Signal(NamedTuple):
    waveform: Tensor
    audible: Tensor
    """``(batch, frames)``: false in the padding, in digital silence and under loud transients."""
    gain: Tensor
    """``(batch, 1)``: what the samples were multiplied by."""
    frame_gain: Tensor | None = None
    """``(batch, frames)``: what a running level still multiplies each frame's spectrum by."""


class Conditioning(Stage):
    """``gain * pre_emphasize(remove_offset(x))``, with the speech at ``speech_level``.

    That is in decibels on the 16-bit scale, and None keeps the input's level.
    ``(batch, samples)`` and lengths in samples give a ``Signal``.

    >>> signal = Conditioning(Framing(8000))(torch.randn(2, 8000))
    >>> signal.waveform.shape, signal.audible.shape
    (torch.Size([2, 8000]), torch.Size([2, 97]))
    """

    homes: ClassVar = {"speech_level": "level.level"}

    def __init__(
        self, framing: Framing, speech_level: float | None = 40.0, causal: bool = False
    ) -> None:
        super().__init__()
        self.remove_offset = OffsetFilter(framing.sample_rate, causal)
        self.pre_emphasize = PreEmphasis()
        self.level = LevelNormalization(framing, speech_level, causal)
        self.look_ahead = self.level.look_ahead

    @property
    def keeps_level(self) -> bool:
        return self.level.level is None

    def filtered(self, waveform: Tensor) -> Tensor:
        """Only the linear part, under which speech and noise still add up."""
        return self.pre_emphasize(self.remove_offset(waveform))

    def beeps(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """``(batch, frames)``: where a steady tone is far louder than the speech."""
        framing, centred = self.level.framing, self.remove_offset(waveform, lengths)
        power = frame_power(framing.split(centred), self.level.rumble)
        return beeps(power, speech_level(power, framing.frame_lengths(waveform, lengths)).transient)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, time: Steps | None = None
    ) -> Signal:
        waveform = zero_padding(waveform, lengths)
        if self.keeps_level:
            check_scale(waveform)
        if time is None:
            centred = self.remove_offset(waveform)
            emphasized = self.pre_emphasize(centred)
            if self.level.framing.center:  # The last frames reach past the end.
                centred, emphasized = (zero_padding(x, lengths) for x in (centred, emphasized))
        else:
            centred, before = self.remove_offset.continued(waveform, time)
            emphasized = self.pre_emphasize(torch.cat([before, centred], 1))[:, 1:]
            emphasized = time.held_samples("waveform", emphasized, self.look_ahead or 0).clone()
        gain, level = self.level(centred, lengths, time=time)
        frame_gain = None
        if self.level.memory is not None:
            gain, frame_gain = gain.new_full((gain.shape[0], 1), FULL_SCALE), gain / FULL_SCALE
        return Signal(emphasized.mul_(gain), level.audible, gain, frame_gain)


class Scaling(Stage):
    """``scale * x``, which is all that Kaldi does before it cuts frames.

    >>> Scaling(32768)(torch.tensor([[0.5, -0.25]]))
    tensor([[16384., -8192.]])
    """

    keeps_level, look_ahead = True, 0

    def __init__(self, scale: float = FULL_SCALE) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        waveform = zero_padding(waveform, lengths)
        check_scale(waveform)
        return waveform * self.scale
