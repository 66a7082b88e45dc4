"""Linear prediction, and the poles of its filter."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.spectrum import autocorrelation


def lpc(frames: Tensor, order: int, white_noise: float = 1e-5) -> Tensor:
    """``a[1:]`` of ``A(z) = 1 + a[1] / z + ...`` for windowed ``(..., N)``, by Levinson's method.

    ``white_noise`` is the share of power added at lag 0, which keeps the recursion stable.
    """
    lags = autocorrelation(frames)[..., : order + 1].movedim(-1, 0).contiguous()
    error, coefficients = lags[0] * (1 + white_noise) + 1e-12, lags[:0]
    for k in range(1, order + 1):
        reflection = -(lags[k] + (coefficients * lags[1:k].flip(0)).sum(0)) / error
        coefficients = torch.cat(
            [coefficients + reflection * coefficients.flip(0), reflection[None]]
        )
        error = error * (1 - reflection.square()).clamp_min(1e-7)
    return coefficients.movedim(0, -1)


def polynomial_roots(coefficients: Tensor, steps: int = 14) -> tuple[Tensor, Tensor]:
    """Real and imaginary parts of the roots of ``z**p + a[1] * z**(p - 1) + ... + a[p]``.

    A fixed number of Aberth steps from inside the unit circle, where an LPC filter's roots are,
    needs no synchronisation with the host. Only the last step is differentiated: at a root, that
    gives the root's exact derivative.
    """
    order = coefficients.shape[-1]
    columns = coefficients.reshape(-1, order).T.contiguous()
    angles = (torch.arange(order, device=columns.device).to(columns) + 0.3) * (2 * math.pi / order)
    real, imag = (0.9 * part[:, None].expand_as(columns) for part in (angles.cos(), angles.sin()))
    for _ in range(steps):
        real, imag = _aberth_step(columns.detach(), real, imag)
    real, imag = _aberth_step(columns, real, imag)
    return real.T.reshape(coefficients.shape), imag.T.reshape(coefficients.shape)


def _aberth_step(columns: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """``z - p / (p' - p * sum(1 / (z - other)))`` for each ``z = x + iy``.

    Real arithmetic with the frames innermost runs several times faster than complex tensors.
    """
    p_re, p_im = torch.ones_like(x), torch.zeros_like(x)
    d_re = d_im = pull_re = pull_im = p_im
    for coefficient, other_x, other_y in zip(columns, x, y, strict=True):
        d_re, d_im = (
            p_re.addcmul(d_re, x).addcmul(d_im, y, value=-1),
            p_im.addcmul(d_re, y).addcmul(d_im, x),
        )
        p_re, p_im = (
            coefficient.addcmul(p_re, x).addcmul(p_im, y, value=-1),
            (p_re * y).addcmul(p_im, x),
        )
        gap_x, gap_y = x - other_x, y - other_y
        distance = (gap_x * gap_x).addcmul_(gap_y, gap_y).add_(1e-20)  # A root pulls itself by 0.
        pull_re, pull_im = (
            pull_re.addcdiv(gap_x, distance),
            pull_im.addcdiv(gap_y, distance, value=-1),
        )
    q_re = d_re - p_re * pull_re + p_im * pull_im
    q_im = d_im - p_re * pull_im - p_im * pull_re
    size = q_re.square() + q_im.square() + 1e-14
    x, y = x - (p_re * q_re + p_im * q_im) / size, y - (p_im * q_re - p_re * q_im) / size
    return x.clamp(-1.5, 1.5), y.clamp(-1.5, 1.5)
