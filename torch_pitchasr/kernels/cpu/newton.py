"""Many small symmetric systems by LDL factorisation, one in each vector lane."""

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.cpu.lanes import LANES, broadcast, choose, load, store
from torch_pitchasr.kernels.cpu.runtime import array, kernel, run, worker_count
from torch_pitchasr.kernels.newton import RIDGE


@kernel
def _solve(worker: int, workers: int, out: ndarray, all_lags: ndarray, targets: ndarray) -> None:
    count, n = targets.shape
    lags, lower = np.empty((2 * n - 1, LANES), np.float32), np.empty((n * n, LANES), np.float32)
    x, scaled, inverse = np.empty((3, n, LANES), np.float32)
    for start in range(worker * LANES, count, workers * LANES):
        for lane in range(LANES):
            item = min(start + lane, count - 1)
            lags[:, lane], x[:, lane] = all_lags[item], targets[item]
        definite = broadcast(1)
        for i in range(n):
            pivot, value = (load(lags, 0) + load(lags, 2 * i)) * (1 + RIDGE), load(x, i)
            for j in range(i):
                entry = load(lags, i - j) + load(lags, i + j)
                for k in range(j):
                    entry -= load(scaled, k) * load(lower, j * n + k)
                factor = entry * load(inverse, j)
                store(scaled, j, entry)
                store(lower, i * n + j, factor)
                pivot -= entry * factor
                value -= factor * load(x, j)
            definite = choose(pivot > 0, definite, 0)
            store(inverse, i, 1 / pivot)
            store(x, i, value)
        for i in range(n - 1, -1, -1):
            value = load(x, i) * load(inverse, i)
            for j in range(i + 1, n):
                value -= load(lower, j * n + i) * load(x, j)
            store(x, i, choose(definite > 0, value, 0))
        for lane in range(min(LANES, count - start)):
            out[start + lane] = x[:, lane]


def solve_toeplitz_plus_hankel(lags: Tensor, target: Tensor) -> Tensor:
    out = target.new_empty(target.shape)
    operands = [array(tensor).reshape(-1, tensor.shape[-1]) for tensor in (out, lags, target)]
    run(_solve, worker_count(len(operands[0]) // LANES), *operands)
    return out
