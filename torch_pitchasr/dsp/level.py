"""The level of the speech in a recording, whatever noise and silence surround it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.dsp.boundary import FULL_SCALE
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.padding import masked_quantile, valid_steps, zero_padding
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.timeline import Timeline, memory_of
from torch_pitchasr.dsp.transients import loud_transients, loudest_nuclei
from torch_pitchasr.kernels.sequences import running_minimum

_SILENT_POWER = 1e-18
_AUDIBLE_RANGE = 1e-7
_OVERLAP = 3
"""Frames to each side that share samples with a frame."""
_CUT = 1e-4
_NOISE_QUANTILE = 0.2
_SPEECH_RANGE = 32
"""15 dB, as a ratio of powers."""
_LOOK_AHEAD = 20
"""Frames, so that a running level knows a word before the word starts."""


class Level(NamedTuple):
    speech: Tensor
    """``(batch, 1)``, or ``(batch, frames)`` when it is running: the power of the speech alone."""
    noise: Tensor
    """The power of the quiet frames, in the same shape."""
    audible: Tensor
    """``(batch, frames)``: the frames that tell of the speech or of the noise under it.

    Padding, digital silence and transients do not.
    """
    transient: Tensor
    """``(batch, frames)``: clicks, knocks and beeps that are louder than any syllable."""


def speech_level(power: Tensor, lengths: Tensor | None = None) -> Level:
    """Levels from the power of each frame, ``(batch, frames)``.

    With ``s`` the power above the noise, the speech level is about ``sum(s**1.5) / sum(s**0.5)``
    over the frames within 15 dB of ``sum(s**2) / sum(s)``. Pauses of any length leave it alone,
    and so do transients, which are left out.
    """
    power = zero_padding(power, lengths)
    nuclei, valid = loudest_nuclei(power), valid_steps(power, lengths)
    least = _AUDIBLE_RANGE * (nuclei[:, :1] + _SILENT_POWER)
    # A frame that a cut to digital silence runs through holds only a part of the noise.
    nearby = running_minimum(torch.where(valid, power.detach(), torch.inf), _OVERLAP, _OVERLAP)
    audible = valid & (power > least) & (nearby > torch.minimum(least, _CUT * power))
    transient = loud_transients(power, nuclei, masked_quantile(power, audible, _NOISE_QUANTILE))
    audible = audible & ~transient
    noise = masked_quantile(power, audible, _NOISE_QUANTILE)
    power = power.masked_fill(transient, 0)
    peak = power.amax(1, keepdim=True) + _SILENT_POWER
    excess = ((power - noise) / peak).clamp_min(0)
    loud = excess.square().sum(1, keepdim=True) / (excess.sum(1, keepdim=True) + 1e-6)
    weights = ((excess - loud / _SPEECH_RANGE).clamp_min(0) + 1e-8).sqrt() - 1e-4
    speech = (weights * excess).sum(1, keepdim=True) / (weights.sum(1, keepdim=True) + 1e-6)
    # A steady sound has nothing above its own noise, and must not be amplified without limit.
    return Level(peak * speech.clamp_min(0.01), noise, audible, transient)


def level_in_time(power: Tensor, time: Timeline, ahead: int = 0) -> Level:
    """With a memory, each frame has its own from so many frames that end ``ahead`` frames later."""
    if time.memory is None:
        return speech_level(power, time.lengths)
    windows = time.around("power", power, time.memory - 1 - ahead, ahead).unfold(1, time.memory, 1)
    speech, noise, audible, transient = in_groups(speech_level, windows.flatten(0, 1))
    own = speech, noise, audible[:, -1 - ahead], transient[:, -1 - ahead]
    return Level(*(part.reshape(power.shape) for part in own))


def rumble_basis(framing: Framing, top: float = 65.0) -> Tensor:
    """``(frame_length, count)``: orthonormal columns that span 0 to ``top`` hertz."""
    time = torch.arange(framing.frame_length, dtype=torch.float64) / framing.sample_rate
    phase = 2 * torch.pi * time[:, None] * torch.linspace(0, top, 64, dtype=torch.float64)
    columns, sizes, _ = torch.linalg.svd(torch.cat([phase.cos(), phase.sin()], 1), False)
    span = columns[:, sizes > 0.03 * sizes[0]]
    # Which basis the SVD picks depends on the number of threads, and a module's hash must not.
    half_turns = torch.pi * torch.linspace(0, 1, len(time), dtype=torch.float64)
    cosines = (half_turns[:, None] * torch.arange(span.shape[1])).cos()
    basis, triangle = torch.linalg.qr(span.T @ cosines)
    columns = (span @ basis * triangle.diagonal().sign()).round(decimals=10) + 0.0
    # Stored column by column, a product with so few of them takes half the time.
    return columns.T.contiguous().T.to(torch.get_default_dtype())


def frame_power(frames: Tensor, rumble: Tensor) -> Tensor:
    """The mean power of ``(..., N)`` outside the span of the columns of ``rumble``."""
    total = torch.linalg.vector_norm(frames, dim=-1).square()
    rest = total - (frames @ rumble).square().sum(-1)
    return torch.maximum(rest, 1e-5 * total) / frames.shape[-1]


class LevelNormalization(Stage):
    """``10 ** (level / 20) / sqrt(speech power)``: the gain that brings speech to ``level`` dB.

    With ``level=None`` it is only the change to the 16-bit scale. ``(batch, samples)`` gives the
    gain, ``(batch, 1)`` or if ``causal`` one for each frame, and the ``Level`` behind it.

    >>> gain, level = LevelNormalization(Framing(8000), 40.0)(torch.randn(2, 8000))
    >>> gain.shape, level.audible.shape
    (torch.Size([2, 1]), torch.Size([2, 97]))
    """

    rumble: Tensor

    def __init__(self, framing: Framing, level: float | None = 40.0, causal: bool = False) -> None:
        super().__init__()
        self.framing, self.level = framing, level
        self.memory, self.look_ahead = memory_of(framing, causal), _LOOK_AHEAD if causal else None
        self.register_buffer("rumble", rumble_basis(framing), persistent=False)

    def forward(
        self, waveform: Tensor, lengths: Tensor | None = None, *, time: Timeline | None = None
    ) -> tuple[Tensor, Level]:
        time = time or Timeline(self.framing.frame_lengths(waveform, lengths), self.memory)
        power = frame_power(self.framing.split(waveform), self.rumble)
        found = level_in_time(power, time, _LOOK_AHEAD)
        if self.level is None:
            return torch.full_like(found.speech, FULL_SCALE), found
        return 10 ** (self.level / 20) * found.speech.rsqrt(), found
