"""Period averaging and the sifting correction, one frame at a time."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, inline, kernel, run, worker_count


@inline
def _remove_diagonal(total: ndarray, pairs: ndarray, frame: ndarray, offset: int) -> None:
    """Take the products ``frame[n] * frame[n + offset]`` out of their residues' cells."""
    period, size = len(total), len(frame)
    for start in range(0, size, period):
        first, stop = max(start, -offset), min(start + period, size, size - offset)
        for n in range(first, stop):
            cell = np.uint64(n - start)
            total[cell] -= frame[np.uint64(n)] * frame[np.uint64(n + offset)]
            pairs[cell] -= 1


@kernel
def _sift(
    worker: int,
    workers: int,
    averaged: ndarray,
    corrections: ndarray,
    frames: ndarray,
    periods: ndarray,
    sifts: ndarray,
) -> None:
    count, size = frames.shape
    # Residue tables are written out twice, so that a shifted read needs no modulo.
    sums, counts, means = np.empty((3, 2 * size), np.float32)
    total, pairs = np.empty((2, size), np.float32)
    running = np.zeros(size + 1, np.float32)
    for i in range(count * worker // workers, count * (worker + 1) // workers):
        frame, period, sift = frames[i], periods[i], sifts[i]
        sums[:period], counts[:period] = 0, 0
        for start in range(0, size, period):
            for a in range(min(period, size - start)):
                sums[a] += frame[np.uint64(start + a)]
                counts[a] += 1
        for a in range(period):
            again = np.uint64(a + period)
            sums[again], counts[again] = sums[a], counts[a]
            means[a] = means[again] = sums[a] / counts[a]
        for start in range(0, size, period):
            for a in range(min(period, size - start)):
                averaged[i, np.uint64(start + a)] = means[a]
        for lowest in range(1 - sift, min(sift, 1 - sift + period)):
            shift = lowest % period
            for a in range(period):
                b = np.uint64(a + shift)
                total[a], pairs[a] = sums[a] * sums[b], counts[a] * counts[b]
            for offset in range(lowest, sift, period):
                _remove_diagonal(total[:period], pairs, frame, offset)
            for a in range(period):
                change = (
                    total[a] / max(pairs[a], np.float32(1)) - means[a] * means[np.uint64(a + shift)]
                )
                total[a] = change * min(pairs[a], np.float32(1))
            for a in range(period):
                running[a + 1] = running[a] + total[a]
            first = -lowest % period
            rest = size // period * running[period] + running[size % period] - running[first]
            for lag in range(first, size, period):
                corrections[i, lag] = rest / size
                rest -= running[period]


def sifted_parts(frames: Tensor, period: Tensor, sift: Tensor, widest: int) -> tuple[Tensor, ...]:
    averaged, corrections = frames.new_empty(frames.shape), frames.new_zeros(frames.shape)
    operands = averaged, corrections, frames, period.long(), sift.long().clamp_max(widest)
    run(_sift, worker_count(len(frames) // 64), *map(array, operands))
    return averaged, corrections
