"""The mel filter bank and its floored logarithm."""

import math

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

LOG_MEL_FLOOR = -2.8
MAGNITUDE_FLOOR = math.exp(LOG_MEL_FLOOR)


def floored_log(magnitude: Tensor, floor: float = LOG_MEL_FLOOR) -> Tensor:
    """``max(log(magnitude), floor)``."""
    return magnitude.clamp_min(math.exp(floor)).log()


def interpolation_weights(known: Tensor, wanted: Tensor) -> Tensor:
    """``(known, wanted)``: linear between the ascending ``known`` frequencies, flat beyond them."""
    upper = torch.searchsorted(known, wanted.contiguous()).clamp(1, len(known) - 1)
    share = ((wanted - known[upper - 1]) / (known[upper] - known[upper - 1])).clamp(0, 1)
    rows = torch.arange(len(known))[:, None]
    return (rows == upper) * share + (rows == upper - 1) * (1 - share)


class FilterBank(nn.Module):
    """Weighted sums of FFT bins that are ``bin_width`` hertz apart."""

    weights: Tensor

    def __init__(self, weights: Tensor, bin_width: float) -> None:
        super().__init__()
        self.bin_width = bin_width
        self.register_buffer("weights", weights, persistent=False)

    @property
    def widths(self) -> Tensor:
        """The number of bins that each channel sums."""
        return self.weights.sum(0)

    @property
    def frequencies(self) -> Tensor:
        """The centroid of each channel in hertz."""
        bins = torch.arange(len(self.weights)).to(self.weights) * self.bin_width
        return bins @ self.weights / self.widths.clamp_min(1e-9)

    def filters(self) -> Tensor:
        return self.weights

    def forward(self, magnitude: Tensor) -> Tensor:
        return magnitude @ self.filters()


class MelFilterBank(FilterBank):
    """Triangles of height one, from ``(..., n_fft // 2 + 1)`` to ``(..., n_mels)``."""

    def __init__(
        self,
        sample_rate: int,
        n_fft: int,
        n_mels: int = 23,
        f_min: float = 64.0,
        f_max: float | None = None,
    ) -> None:
        f_max = f_max or sample_rate / 2
        if not 0 <= f_min < f_max <= sample_rate / 2:
            raise ValueError(f"the band {f_min}-{f_max} Hz does not fit {sample_rate} Hz audio")
        weights = melscale_fbanks(n_fft // 2 + 1, f_min, f_max, n_mels, sample_rate)
        super().__init__(weights, sample_rate / n_fft)
        self.layout = n_mels, f_min, f_max
