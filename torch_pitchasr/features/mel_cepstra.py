"""Mel-cepstra: ``log H(z) = sum(c[m] * w ** -m)``, where ``w ** -1`` is a first-order all-pass."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr.kernels.newton import solve_toeplitz_plus_hankel


def mel_alpha(sample_rate: int) -> float:
    """The all-pass constant whose warping is nearest to the mel scale."""
    known = {8000: 0.31, 16000: 0.42, 22050: 0.45, 32000: 0.50, 48000: 0.55}
    return float(np.interp(sample_rate, list(known), list(known.values())))


class MelCepstrum(nn.Module):
    """Conversions between spectra on ``n_fft // 2 + 1`` bins and ``order + 1`` coefficients."""

    cosines: Tensor
    sines: Tensor
    moments: Tensor
    projection: Tensor
    smoothing: Tensor

    def __init__(self, n_fft: int, order: int, alpha: float) -> None:
        super().__init__()
        if not isinstance(order, int) or not 1 <= order <= n_fft * (1 - alpha) / (1 + alpha) / 4:
            raise ValueError(f"an order of {order} does not fit {n_fft} points at alpha {alpha}")
        self.order = order
        omega = torch.linspace(0, math.pi, n_fft // 2 + 1, dtype=torch.float64)
        warped = omega + 2 * torch.atan2(alpha * omega.sin(), 1 - alpha * omega.cos())
        phases = torch.arange(2 * order + 1)[:, None] * warped
        weights = torch.full_like(omega, 2 / n_fft)  # The mean around the whole unit circle.
        weights[[0, -1]] /= 2
        stretch = weights * (1 - alpha**2) / (1 - 2 * alpha * omega.cos() + alpha**2)
        cosines, m = phases[: order + 1].cos(), torch.arange(order + 1)
        bumps = torch.exp(-((warped[:, None] - warped) * order / 2).square()) * weights[:, None]
        constants = {
            "cosines": cosines,
            "sines": phases[: order + 1].sin(),
            "moments": (phases.cos() * weights).T,
            "projection": (cosines * stretch * torch.where(m > 0, 2, 1)[:, None]).T,
            "smoothing": (bumps / bumps.sum(0)).clamp_min(1e-15),
        }
        for name, value in constants.items():
            self.register_buffer(
                name, value.to(torch.get_default_dtype()).contiguous(), persistent=False
            )

    def fit(self, log_magnitude: Tensor) -> Tensor:
        """The least-squares fit to a smooth log spectrum, on the warped axis."""
        return log_magnitude @ self.projection

    def log_response(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """The log magnitude and the phase of the minimum-phase filter."""
        return coefficients @ self.cosines, -(coefficients @ self.sines)

    def forward(self, periodogram: Tensor, steps: int = 8) -> Tensor:
        """Minimise ``mean(exp(R) - R - 1)``, where ``R = log(periodogram / |H|**2)``.

        This is convex, and its Hessian is a Toeplitz plus a Hankel matrix of the residual's
        warped autocorrelation. Newton's method starts from the smoothed periodogram, and only its
        last step is differentiated, which at the minimum gives the exact gradient.
        """
        with torch.no_grad():
            coefficients = self.fit((periodogram @ self.smoothing).log() / 2)
            for _ in range(steps - 1):
                coefficients = self._newton_step(periodogram, coefficients)
        return self._newton_step(periodogram, coefficients)

    def _newton_step(self, periodogram: Tensor, coefficients: Tensor) -> Tensor:
        size = self.order + 1
        residual = periodogram * (coefficients @ (-2 * self.cosines)).clamp(-60, 60).exp()
        correlation = residual @ self.moments
        slope = correlation[..., :size] - self.moments[:, :size].sum(0)
        step = solve_toeplitz_plus_hankel(correlation.detach(), slope)
        # Far from the minimum a full step can overshoot into the steep side of the exponential.
        drop = (step.detach() @ self.cosines).amin(-1, keepdim=True)
        return coefficients + step / (-drop).clamp_min(1)
