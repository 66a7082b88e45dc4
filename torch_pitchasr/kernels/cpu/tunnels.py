"""Tunnel interpolation, with one tunnel in each vector lane."""

import math

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.cpu.lanes import LANES, broadcast, load, store
from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count


@kernel
def _interpolate(
    worker: int, workers: int, out: ndarray, frames: ndarray, f0: ndarray, count: int
) -> None:
    (items, size), bins = frames.shape, out.shape[1]
    turn = np.empty((2, LANES), np.float32)
    samples = np.zeros((count // LANES + 1, LANES), np.float32)
    flat = samples.reshape(-1)
    for i in range(items * worker // workers, items * (worker + 1) // workers):
        needed = int(0.5 / f0[i] + 2.5) if f0[i] * (count - 1) > 0.5 else count + 1
        point = np.exp(-1j * math.pi * np.float64(f0[i]))
        step = point.conjugate() * point.conjugate()
        for group in range((min(needed, count + 1) - 1) // LANES + 1):
            for lane in range(LANES):
                turn[0, lane], turn[1, lane] = point.real, point.imag
                point *= step
            if group == 0:
                turn[0, 0], turn[1, 0] = 1, 0
            cos, sin, real, imag = load(turn, 0), load(turn, 1), broadcast(0), broadcast(0)
            for sample in frames[i]:  # Horner's rule, up to a phase that the modulus drops.
                real, imag = real * cos + (sample - imag * sin), real * sin + imag * cos
            store(samples, group, (real * real + imag * imag) * (1 / size) + TINY_POWER)
            for lane in range(LANES):
                samples[group, lane] = np.sqrt(samples[group, lane])
        spacing = np.float32(0.5 / (bins - 1) / f0[i])
        for k in range(bins):
            harmonic = np.float32(k) * spacing
            index = min(harmonic + harmonic, harmonic + np.float32(0.5))
            below = np.uint64(max(0, min(int(index), count - 1)))
            low, high = flat[below], flat[below + np.uint64(1)]
            out[i, k] = low + (high - low) * (index - np.float32(below))


def between_harmonics(frames: Tensor, f0: Tensor, bins: int, count: int) -> Tensor:
    out = frames.new_empty(*frames.shape[:-1], bins)
    operands = out.view(-1, bins), frames.reshape(-1, frames.shape[-1]), f0.reshape(-1)
    run(_interpolate, worker_count(f0.numel() // 256), *map(array, operands), count)
    return out
