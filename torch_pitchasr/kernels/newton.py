"""The linear system of a Newton step in mel-cepstral analysis."""

import torch
from torch import Tensor

from torch_pitchasr.kernels.dispatch import forward_kernel

RIDGE = 1e-5
"""Added to the diagonal, as a share of it, so that float32 keeps the matrix positive definite."""


@forward_kernel("cpu")
def solve_toeplitz_plus_hankel(lags: Tensor, target: Tensor) -> Tensor:
    """``x`` with ``sum((lags[abs(i - j)] + lags[i + j]) * x[j]) = target[i]``.

    ``target`` is ``(..., n)`` and ``lags`` is ``(..., 2 * n - 1)``. The result is 0 where the
    matrix is not positive definite.
    """
    index = torch.arange(target.shape[-1], device=lags.device)
    matrix = lags[..., (index[:, None] - index).abs()] + lags[..., index[:, None] + index]
    factor, failed = torch.linalg.cholesky_ex(matrix * (1 + RIDGE * (index[:, None] == index)))
    return torch.where(
        failed[..., None] > 0, 0, torch.cholesky_solve(target[..., None], factor)[..., 0]
    )
