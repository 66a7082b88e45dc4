"""The one-pole recursion."""

import numpy as np
from torch import Tensor

from torch_pitchasr.kernels.cpu.runtime import array, kernel


@kernel
def _filter(out: np.ndarray, signal: np.ndarray, pole: float) -> None:
    for row in range(signal.shape[0]):
        state = 0.0
        for n in range(signal.shape[1]):
            state = signal[row, n] + pole * state
            # A decay through digital silence would end in slow denormal numbers.
            if n % 64 == 0 and abs(state) < 1e-25:
                state = 0.0
            out[row, n] = state


def one_pole(signal: Tensor, pole: float) -> Tensor:
    out = signal.new_empty(signal.shape)
    if out.numel():
        shape = -1, signal.shape[-1]
        _filter(array(out).reshape(shape), array(signal).reshape(shape), pole)
    return out
