"""The linear system of a Newton step in mel-cepstral analysis."""

import torch
from torch import Tensor

from torch_pitchasr.kernels.dispatch import has_cpu_forward, launch, operator

RIDGE = 1e-5
"""Added to the diagonal, as a share of it, so that float32 keeps the matrix positive definite."""


def solve_toeplitz_plus_hankel(lags: Tensor, target: Tensor) -> Tensor:
    """``x`` with ``sum((lags[abs(i - j)] + lags[i + j]) * x[j]) = target[i]``.

    ``target`` is ``(..., n)`` and ``lags`` is ``(..., 2 * n - 1)``. The result is 0 where the
    matrix is not positive definite.
    """
    return (_solve_toeplitz_plus_hankel if has_cpu_forward(target, lags) else definition)(
        lags, target
    )


def definition(lags: Tensor, target: Tensor) -> Tensor:
    index = torch.arange(target.shape[-1], device=lags.device)
    matrix = lags[..., (index[:, None] - index).abs()] + lags[..., index[:, None] + index]
    factor, failed = torch.linalg.cholesky_ex(matrix * (1 + RIDGE * (index[:, None] == index)))
    return torch.where(
        failed[..., None] > 0, 0, torch.cholesky_solve(target[..., None], factor)[..., 0]
    )


@operator
def _solve_toeplitz_plus_hankel(lags: Tensor, target: Tensor) -> Tensor:
    return launch("newton.solve", lags, lags, target)


@torch.library.register_fake(_solve_toeplitz_plus_hankel)
def _(_lags: Tensor, target: Tensor) -> Tensor:
    return target.new_empty(target.shape)
