"""Tunnel interpolation. A program owns a frame, and each lane one of its tunnels."""

import math

import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels import constants
from torch_pitchasr.kernels.cuda.runtime import kernel

TINY_POWER, TURN = tl.constexpr(constants.TINY_POWER), tl.constexpr(2 * math.pi)


@triton.jit
def _sine(turns: tl.tensor) -> tl.tensor:
    """``sin(2 * pi * turns)``. The library's own keeps a table for huge angles in local memory."""
    turns -= tl.floor(turns + 0.5)
    x = TURN * tl.maximum(tl.minimum(turns, 0.5 - turns), -0.5 - turns)
    total = tl.full(x.shape, 1.0, tl.float32)
    for power in tl.static_range(13, 1, -2):
        total = 1 - total * x * x * (1 / (power * (power - 1)))
    return x * total


@kernel
def interpolation_kernel(
    out: tl.tensor,
    frames: tl.tensor,
    f0: tl.tensor,
    n_samples: tl.tensor,
    n_bins: tl.tensor,
    n_tunnels: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    frame, lanes = tl.program_id(0).to(tl.int64), tl.arange(0, LANES)
    pitch = tl.load(f0 + frame)
    turns = pitch * tl.maximum(lanes - 0.5, 0.0)
    cos, sin = _sine(turns + 0.25), _sine(turns)
    real, imag = tl.zeros((LANES,), tl.float32), tl.zeros((LANES,), tl.float32)
    for n in range(n_samples):  # Horner's rule, up to a phase that the modulus drops.
        sample = tl.load(frames + frame * n_samples + n)
        real, imag = real * cos - imag * sin + sample, real * sin + imag * cos
    heights = tl.sqrt((real * real + imag * imag) / n_samples + TINY_POWER)
    for start in range(0, n_bins, LANES):
        harmonic = (start + lanes) * (0.5 / (n_bins - 1)) / pitch
        index = tl.minimum(2 * harmonic, harmonic + 0.5)
        below = tl.minimum(tl.maximum(index.to(tl.int32), 0), n_tunnels - 1)
        low, high = tl.gather(heights, below, 0), tl.gather(heights, below + 1, 0)
        joined = low + (high - low) * (index - below)
        tl.store(out + frame * n_bins + start + lanes, joined, start + lanes < n_bins)


def between_harmonics(frames: Tensor, f0: Tensor, bins: int, count: int) -> Tensor:
    out, lanes = frames.new_empty(*f0.shape, bins), triton.next_power_of_2(max(count + 1, 128))
    operands = out, frames.contiguous(), f0.contiguous(), frames.shape[-1], bins, count
    interpolation_kernel[(f0.numel(),)](*operands, LANES=lanes)
    return out
