"""The one-pole recursion. A program owns a row, and scans it a tile at a time."""

import triton
import triton.language as tl
from torch import Tensor

from torch_pitchasr.kernels.cuda.runtime import kernel

TILE = {"SAMPLES": 1024}


@triton.jit
def _in_series(
    gain: tl.tensor, value: tl.tensor, next_gain: tl.tensor, next_value: tl.tensor
) -> tuple[tl.tensor, ...]:
    return gain * next_gain, value * next_gain + next_value


@kernel
def filter_kernel(
    out: tl.tensor, signal: tl.tensor, pole: tl.tensor, n_samples: tl.tensor, SAMPLES: tl.constexpr
) -> None:
    row, lanes = tl.program_id(0).to(tl.int64) * n_samples, tl.arange(0, SAMPLES)
    poles, state = tl.full((SAMPLES,), pole, tl.float32), tl.zeros((), tl.float32)
    for start in range(0, n_samples, SAMPLES):
        present = start + lanes < n_samples
        samples = tl.load(signal + row + start + lanes, present, 0.0)
        gains, from_rest = tl.associative_scan((poles, samples), 0, _in_series)
        filtered = from_rest + gains * state
        tl.store(out + row + start + lanes, filtered, present)
        state = tl.sum(tl.where(lanes == SAMPLES - 1, filtered, 0.0))


def one_pole(signal: Tensor, pole: float) -> Tensor:
    out, rows = signal.new_empty(signal.shape), signal.shape[:-1].numel()
    filter_kernel[(rows,)](out, signal.contiguous(), pole, signal.shape[-1], **TILE)
    return out
