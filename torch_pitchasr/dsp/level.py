"""The level of the speech in a recording, whatever noise and silence surround it."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.memory import Memory
from torch_pitchasr.dsp.padding import masked_quantile, zero_padding

FULL_SCALE = 32768.0
"""The published floors assume samples on the 16-bit scale."""

_SILENT_POWER = 1e-18
_AUDIBLE_RANGE = 1e-7


class Level(NamedTuple):
    speech: Tensor
    """``(batch, 1)``, or ``(batch, frames)`` when it is running: the power of the speech alone."""
    noise: Tensor
    """The power of the quiet frames, in the same shape."""
    audible: Tensor
    """``(batch, frames)``: false in padding and digital silence, which say nothing of the noise."""


def frame_power(frames: Tensor) -> Tensor:
    return torch.linalg.vector_norm(frames, dim=-1).square() / frames.shape[-1]


def speech_level(
    power: Tensor, lengths: Tensor | None = None, memory: Memory | None = None, ahead: int = 0
) -> Level:
    """Levels from the power of each frame, ``(batch, frames)``.

    With ``s`` the power above the noise, the speech level is about ``sum(s**1.5) / sum(s**0.5)``
    over the frames within 15 dB of ``sum(s**2) / sum(s)``. Pauses of any length leave it alone.
    With ``memory`` each frame has its own, from a window that ends ``ahead`` frames later.
    """
    power = zero_padding(power, lengths)
    if memory is not None:
        span = memory.frames

        def in_windows(steps: Tensor) -> Tensor:
            windows = pad(steps, (span - 1 - ahead, ahead)).unfold(1, span, 1)
            speech, noise, audible = speech_level(windows.flatten(0, 1))
            return torch.cat([speech, noise, audible[:, -1 - ahead, None]], 1).view(*steps.shape, 3)

        speech, noise, audible = memory.run(in_windows, power).unbind(-1)
        return Level(speech, noise, audible > 0)
    peak = power.amax(1, keepdim=True) + _SILENT_POWER
    audible = power > _AUDIBLE_RANGE * peak
    noise = masked_quantile(power, audible, 0.2)
    excess = ((power - noise) / peak).clamp_min(0)
    loud = excess.square().sum(1, keepdim=True) / (excess.sum(1, keepdim=True) + 1e-6)
    weights = ((excess - loud / 32).clamp_min(0) + 1e-8).sqrt() - 1e-4
    speech = (weights * excess).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-6)
    # A steady sound has nothing above its own noise, and must not be amplified without limit.
    return Level(peak * speech.clamp_min(0.01), noise, audible)


class LevelNormalization(nn.Module):
    """The gain that brings speech to ``level`` dB above one step of the 16-bit scale.

    With ``level=None`` the gain is only the change to that scale.
    """

    LOOK_AHEAD = 20
    """Frames, when it is causal: a word's level is known before the word starts."""

    def __init__(self, framing: Framing, level: float | None) -> None:
        super().__init__()
        self.framing = framing
        self.level = level

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, memory: Memory | None = None
    ) -> tuple[Tensor, Tensor]:
        """The gain, ``(batch, 1)`` or with ``memory`` one a frame, and the audible frames."""
        power = frame_power(self.framing.split(waveform))
        frames = self.framing.frame_lengths(waveform, lengths)
        speech, _, audible = speech_level(power, frames, memory, self.LOOK_AHEAD)
        if self.level is None:
            return torch.full_like(speech, FULL_SCALE), audible
        return 10 ** (self.level / 20) * speech.rsqrt(), audible
