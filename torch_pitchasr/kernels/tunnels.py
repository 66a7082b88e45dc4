"""A spectrum sampled between the harmonics and interpolated."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.dispatch import forward_kernel


def tunnel_interpolation(frames: Tensor, f0: Tensor, bins: int, count: int) -> Tensor:
    """Sample the magnitude spectrum at 0 and at ``(l + 1/2) * f0``, and join the samples by lines.

    The samples lie on the continuous spectrum, so they are differentiable in ``f0``, and the one
    past the Nyquist frequency mirrors back by itself.

    Args:
        frames: Windowed frames, ``(..., N)``.
        f0: ``(...)``, in cycles per sample.
        bins: The result has this many points, from 0 to the Nyquist frequency.
        count: The number of tunnels, which must reach past that frequency at the lowest F0.
    """
    return between_harmonics(frames, f0.to(frames).expand(frames.shape[:-1]), bins, count)


def continuous_spectrum(frames: Tensor, omega: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of ``sum(frames[n] * exp(-1j * omega * n))``.

    ``frames`` is ``(..., N)`` and ``omega`` is ``(..., K)`` in radians per sample. Writing
    ``n = block * i + j`` needs ``2 * sqrt(N)`` sinusoids for each frequency instead of N.
    """
    block = math.isqrt(frames.shape[-1] - 1) + 1
    table = pad(frames, (0, block * block - frames.shape[-1])).unflatten(-1, (block, block))
    phase = (
        torch.arange(block, dtype=omega.dtype, device=omega.device)[:, None] * omega[..., None, :]
    )
    inner_cos, inner_sin = table @ phase.cos(), table @ phase.sin()
    outer_cos, outer_sin = (block * phase).cos(), (block * phase).sin()
    real = torch.addcmul(outer_cos * inner_cos, outer_sin, inner_sin, value=-1).sum(-2)
    return real, -torch.addcmul(outer_sin * inner_cos, outer_cos, inner_sin).sum(-2)


@forward_kernel("cpu", "cuda")
def between_harmonics(frames: Tensor, f0: Tensor, bins: int, count: int) -> Tensor:
    positions = pad(torch.arange(count, dtype=f0.dtype, device=f0.device) + 0.5, (1, 0))
    real, imaginary = continuous_spectrum(frames, 2 * math.pi * f0[..., None] * positions)
    samples = ((real.square() + imaginary.square()) / frames.shape[-1] + TINY_POWER).sqrt()
    harmonic = torch.linspace(0, 0.5, bins, dtype=f0.dtype, device=f0.device) / f0[..., None]
    index = torch.minimum(2 * harmonic, harmonic + 0.5)  # The first interval is half as wide.
    below = index.detach().long().clamp(0, count - 1)
    return samples.gather(-1, below).addcmul(samples.diff().gather(-1, below), index - below)
