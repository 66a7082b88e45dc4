"""Autocorrelation estimates that reject noise, and their spectra (thesis 6.1 and 6.2)."""

import math

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import register_tunable, safe_sqrt
from torch_pitchasr.dsp.groups import in_groups
from torch_pitchasr.dsp.spectrum import autocorrelation
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.kernels.magnitudes import power_of
from torch_pitchasr.kernels.sifting import sifted_parts


def ddr_window(lags: int, center: Tensor | float, width: Tensor | float) -> Tensor:
    """The autocorrelation of a Hamming window of ``width / 2`` points, peaking at 1 at ``center``.

    The sum is taken in closed form, so both arguments may be fractional and get gradients.
    They broadcast against the ``lags`` of the last dimension.

    >>> ddr_window(5, center=2, width=8).round(decimals=2)
    tensor([0.1000, 0.6000, 1.0000, 0.6000, 0.1000])
    """
    center = torch.as_tensor(center) * 1.0
    points = (torch.as_tensor(width, device=center.device).to(center.dtype) / 2).clamp_min(4)
    step = 2 * math.pi / (points - 1)

    def overlap(shift: Tensor) -> Tensor:
        count = (points - shift).clamp_min(0)
        once, twice = (torch.sin(count * angle) / torch.sin(angle) for angle in (step / 2, step))
        cross = 2 * 0.54 * 0.46 * torch.cos(step * shift / 2) * once
        return 0.54**2 * count + cross + 0.46**2 / 2 * (count * torch.cos(step * shift) + twice)

    shift = (torch.arange(lags, dtype=center.dtype, device=center.device) - center).abs()
    return overlap(shift) / overlap(torch.zeros_like(center))


def one_sided_spectrum(correlation: Tensor, window: Tensor, n_fft: int) -> Tensor:
    """Magnitudes from the windowed lags 0 and up, on the scale of the direct spectrum."""
    return safe_sqrt(power_of(torch.fft.rfft(correlation * window, n_fft))).sqrt()


def two_sided_spectrum(correlation: Tensor, window: Tensor, n_fft: int) -> Tensor:
    """Magnitudes from the lags of both signs. Sifting can make the power negative, hence abs."""
    windowed = correlation * window
    return safe_sqrt((2 * torch.fft.rfft(windowed, n_fft).real - windowed[..., :1]).abs())


def sifted_autocorrelation(
    frames: Tensor, period: Tensor | int, sift: int | Tensor = 8, widest: int | None = None
) -> Tensor:
    """The biased autocorrelation of a periodic signal, from noisy frames of it.

    It equals :func:`masked_autocorrelation` keeping the products with ``abs(n - m) >= sift``, in
    O(N log N + N sift). Noise whose correlation ends inside that band leaves no bias, and
    ``sift=0`` is plain averaging over periods.

    Args:
        frames: ``(..., N)``.
        period: Whole samples, broadcast to ``(...)``.
        sift: One width, or a tensor of them broadcast to ``(...)``, which then needs ``widest``.
        widest: The largest value in a tensor ``sift``.

    >>> frame = torch.tensor([1.0, -1.0]).repeat(4)
    >>> sifted_autocorrelation(frame, 2, sift=2)[:3].round(decimals=3)
    tensor([ 1.0000, -0.8750,  0.7500])
    """
    if not isinstance(sift, Tensor):
        widest = sift
    if widest is None or widest < 0:
        raise ValueError("sift must be a width of 0 or more, or a tensor of them with widest given")
    period, sift = (_per_frame(value, frames) for value in (period, sift))
    size = frames.shape[-1]

    def sifted(rows: Tensor, periods: Tensor, widths: Tensor) -> Tensor:
        averaged, correction = sifted_parts(rows, periods, widths, min(widest, size))
        return autocorrelation(averaged) + correction

    flat = frames.reshape(-1, size), period.clamp(1, size), sift
    return in_groups(sifted, *flat).view(frames.shape)


def masked_autocorrelation(frames: Tensor, period: Tensor | int, keep: Tensor) -> Tensor:
    """Sifting by its definition, for any boolean ``keep`` of shape ``(..., N, N)``.

    Each product ``x[n] * x[m]`` is replaced by the mean of the kept products whose indices have
    the same residues modulo ``period``, or of all of those if none is kept. Lag k is then the sum
    of the table's k-th diagonal over N. Time and memory are O(N ** 2) for each frame.
    """
    size = frames.shape[-1]
    flat, n = frames.reshape(-1, size), torch.arange(size, device=frames.device)
    residue = n % _per_frame(period, frames).clamp(1, size)[:, None]
    cell = (residue[:, :, None] * size + residue[:, None, :]).flatten(1)
    table = (flat[:, :, None] * flat[:, None, :]).flatten(1)
    kept = keep.expand(*frames.shape, size).reshape(table.shape).to(table.dtype)

    def per_cell(values: Tensor) -> Tensor:
        return torch.zeros_like(table).scatter_add(1, cell, values)

    weights = torch.where(per_cell(kept).gather(1, cell) > 0, kept, 1)
    means = (per_cell(table * weights) / per_cell(weights).clamp_min(1)).gather(1, cell)
    lag = (n[:, None] - n).flatten()
    diagonals = flat.new_zeros(len(flat), size + 1).index_add(
        1, torch.where(lag >= 0, lag, size), means
    )
    return diagonals[:, :size].reshape(frames.shape) / size


def _per_frame(value: Tensor | int, frames: Tensor) -> Tensor:
    value = torch.as_tensor(value, device=frames.device)
    if value.is_floating_point():
        raise TypeError("periods and widths are whole numbers of samples; round them first")
    return value.long().expand(frames.shape[:-1]).reshape(-1)


def noise_sifting_width(noise_correlation: Tensor, widest: int, share: float = 0.9) -> Tensor:
    """The narrowest band, up to ``widest``, with ``share`` of a noise's squared correlation."""
    energy = noise_correlation[..., : 2 * widest].square().cumsum(-1)
    return ((energy < share * energy[..., -1:]).sum(-1) + 1).clamp_max(widest)


class DDRWindow(Submodule):
    """:func:`ddr_window`, with its centre and width in milliseconds."""

    center_ms: Tensor
    width_ms: Tensor

    def __init__(
        self, lags: int, sample_rate: int, center: float, width: float, learnable: bool = False
    ) -> None:
        super().__init__()
        self.lags = lags
        self.samples_per_ms = sample_rate / 1000
        register_tunable(self, "center_ms", center, learnable)
        register_tunable(self, "width_ms", width, learnable)

    def forward(self, center: Tensor | None = None) -> Tensor:
        """``center``, in milliseconds, replaces the window's own."""
        center = self.center_ms if center is None else center
        return ddr_window(
            self.lags, center * self.samples_per_ms, self.width_ms * self.samples_per_ms
        )


class SiftedAutocorrelation(Stage):
    """The autocorrelation of ``(..., N)``, with each product averaged over whole periods.

    ``r[k] = sum over n of mean(x[n + i * period] * x[n - k + j * period]) / N``, where the mean is
    over the products that ``keep`` holds. That is any boolean ``(N, N)`` mask, or the half-width of
    a band to leave out, which takes a closed form.

    >>> frames, n = torch.randn(5, 64), torch.arange(64)
    >>> band, table = SiftedAutocorrelation(4), SiftedAutocorrelation((n[:, None] - n).abs() >= 4)
    >>> torch.allclose(band(frames, 20), table(frames, 20), atol=1e-5)
    True
    """

    look_ahead = 0
    products: Tensor | None

    def __init__(self, keep: Tensor | int = 8) -> None:
        super().__init__()
        self.sift = keep if isinstance(keep, int) else 0
        self.register_buffer("products", None if isinstance(keep, int) else keep, persistent=False)

    def forward(self, frames: Tensor, period: Tensor | int) -> Tensor:
        """``period`` is in whole samples, for all frames or for each."""
        if self.products is None:
            return sifted_autocorrelation(frames, period, self.sift)
        return masked_autocorrelation(frames, period, self.products)
