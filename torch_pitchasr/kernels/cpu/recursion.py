"""The one-pole recursion."""

import numpy as np
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count


@kernel
def _filter(worker: int, workers: int, out: np.ndarray, signal: np.ndarray, pole: float) -> None:
    for row in range(worker, signal.shape[0], workers):
        state = 0.0
        for n in range(signal.shape[1]):
            state = signal[row, n] + pole * state
            # A decay through digital silence would end in slow denormal numbers.
            if n & 63 == 0 and abs(state) < 1e-25:
                state = 0.0
            out[row, n] = state


def one_pole(signal: Tensor, pole: float) -> Tensor:
    out = signal.new_empty(signal.shape)
    if out.numel():
        shape = -1, signal.shape[-1]
        rows = [array(tensor).reshape(shape) for tensor in (out, signal)]
        run(_filter, worker_count(min(len(rows[0]), out.numel() >> 17)), *rows, pole)
    return out
