"""The one-pole recursion."""

import numpy as np
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count


@kernel
def _filter(worker: int, workers: int, out: np.ndarray, signal: np.ndarray, pole: float) -> None:
    for row in range(worker, signal.shape[0], workers):
        given, own, state, size = signal[row], out[row], 0.0, signal.shape[1]
        # Two steps at once, since each waits for the one before it.
        for n in range(1, size, 2):
            earlier = given[n - 1]
            own[n - 1] = earlier + pole * state
            state = (given[n] + pole * earlier) + pole * pole * state
            # A decay through digital silence would end in slow denormal numbers.
            if n & 63 == 1 and abs(state) < 1e-25:
                state = 0.0
            own[n] = state
        if size % 2:
            own[-1] = given[-1] + pole * state


def one_pole(signal: Tensor, pole: float) -> Tensor:
    out = signal.new_empty(signal.shape)
    if out.numel():
        shape = -1, signal.shape[-1]
        rows = [array(tensor).reshape(shape) for tensor in (out, signal)]
        run(_filter, worker_count(min(len(rows[0]), out.numel() >> 17)), *rows, pole)
    return out
