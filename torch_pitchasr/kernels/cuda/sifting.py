"""Period averaging and the sifting correction. A program owns a frame, and a lane a sample."""

import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels.cuda.runtime import kernel


@kernel
def sifting_kernel(
    averaged: tl.tensor,
    corrections: tl.tensor,
    frames: tl.tensor,
    periods: tl.tensor,
    sifts: tl.tensor,
    n_samples: tl.tensor,
    n_widest: tl.tensor,
    LANES: tl.constexpr,
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64) * n_samples, tl.arange(0, LANES)
    period = tl.minimum(tl.maximum(tl.load(periods + tl.program_id(0)), 1), n_samples).to(tl.int32)
    sift = tl.maximum(tl.minimum(tl.load(sifts + tl.program_id(0)), n_widest), 0).to(tl.int32)
    residue, present = lanes % period, lanes < n_samples
    sums, correction = tl.zeros((LANES,), tl.float32), tl.zeros((LANES,), tl.float32)
    for start in range(0, n_samples, period):
        sums += tl.load(frames + row + start + residue, start + residue < n_samples, 0.0)
    counts = (n_samples - 1 - residue) // period + 1
    tl.store(averaged + row + lanes, sums / counts, present)
    for lowest in range(1 - sift, tl.minimum(sift, 1 - sift + period)):
        other = (residue + lowest % period + period) % period
        whole = sums * tl.gather(sums, other, 0)
        all_pairs = counts * ((n_samples - 1 - other) // period + 1)
        total, pairs = whole, all_pairs
        for offset in range(lowest, sift, period):
            for start in range(0, n_samples, period):
                n, m = start + residue, start + residue + offset
                inside = (n < n_samples) & (m >= 0) & (m < n_samples)
                first = tl.load(frames + row + n, inside, 0.0)
                total -= first * tl.load(frames + row + m, inside, 0.0)
                pairs -= inside.to(tl.int32)
        change = total / tl.maximum(pairs, 1) - whole / all_pairs
        from_lag_on = tl.cumsum(tl.where(present & (pairs > 0), change, 0.0), 0, reverse=True)
        correction = tl.where(other == 0, from_lag_on, correction)
    tl.store(corrections + row + lanes, correction / n_samples, present)


def sifted_parts(frames: Tensor, period: Tensor, sift: Tensor, widest: int) -> tuple[Tensor, ...]:
    results = frames.new_empty(frames.shape), frames.new_empty(frames.shape)
    given, size = (tensor.contiguous() for tensor in (frames, period, sift)), frames.shape[1]
    sifting_kernel[(len(frames),)](
        *results, *given, size, widest, LANES=triton.next_power_of_2(size)
    )
    return results
