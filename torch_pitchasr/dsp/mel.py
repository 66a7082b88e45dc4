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


class MelFilterBank(nn.Module):
    """Triangles of height one, from ``(..., n_fft // 2 + 1)`` to ``(..., n_mels)``."""

    weights: Tensor

    def __init__(
        self,
        sample_rate: int,
        n_fft: int,
        n_mels: int = 23,
        f_min: float = 64.0,
        f_max: float | None = None,
    ) -> None:
        super().__init__()
        f_max = f_max or sample_rate / 2
        if not 0 <= f_min < f_max <= sample_rate / 2:
            raise ValueError(f"the band {f_min}-{f_max} Hz does not fit {sample_rate} Hz audio")
        weights = melscale_fbanks(n_fft // 2 + 1, f_min, f_max, n_mels, sample_rate)
        self.register_buffer("weights", weights, persistent=False)
        self.bin_width = sample_rate / n_fft

    @property
    def widths(self) -> Tensor:
        """The number of bins that each channel sums."""
        return self.weights.sum(0)

    @property
    def frequencies(self) -> Tensor:
        """The centroid of each channel in hertz."""
        bins = torch.arange(len(self.weights)).to(self.weights) * self.bin_width
        return bins @ self.weights / self.widths

    def forward(self, magnitude: Tensor) -> Tensor:
        return magnitude @ self.weights


class LogMel(MelFilterBank):
    def forward(self, magnitude: Tensor) -> Tensor:
        return floored_log(super().forward(magnitude))
