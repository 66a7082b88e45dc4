"""The mel filter bank and its floored logarithm."""

import math

import torch
from torch import Tensor, nn
from torchaudio.functional import melscale_fbanks

from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.dsp.submodule import Submodule
from torch_pitchasr.kernels.bands import band_sums

LOG_MEL_FLOOR = -2.8
MAGNITUDE_FLOOR = math.exp(LOG_MEL_FLOOR)
_WARP_KNEE = 0.65
"""The share of the band that the warp stretches. The largest warp then stays inside it."""


def floored_log(magnitude: Tensor, floor: float = LOG_MEL_FLOOR) -> Tensor:
    """``max(log(magnitude), floor)``."""
    return magnitude.clamp_min(math.exp(floor)).log()


class Logarithm(Stage):
    """``max(log(magnitude), floor)``, between a front end's spectrum and its features.

    Without a ``floor`` of its own it takes the spectrum's.

    >>> Logarithm(floor=-1.0)(torch.tensor([0.0, 1.0]))
    tensor([-1.,  0.])
    """

    look_ahead = 0

    def __init__(self, floor: float | None = None) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, magnitude: Tensor, log_floor: float = LOG_MEL_FLOOR) -> Tensor:
        return floored_log(magnitude, log_floor if self.floor is None else self.floor)


def interpolation_weights(known: Tensor, wanted: Tensor) -> Tensor:
    """``(known, wanted)``: linear between the ascending ``known`` frequencies, flat beyond them."""
    upper = torch.searchsorted(known, wanted.contiguous()).clamp(1, len(known) - 1)
    share = ((wanted - known[upper - 1]) / (known[upper] - known[upper - 1])).clamp(0, 1)
    rows = torch.arange(len(known))[:, None]
    return (rows == upper) * share + (rows == upper - 1) * (1 - share)


class FilterBank(Submodule):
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
        return band_sums(magnitude, self.filters())


class MelFilterBank(FilterBank):
    """Triangles of height one, from ``(..., n_fft // 2 + 1)`` to ``(..., n_mels)``.

    Its ``filters`` are those moved up in frequency by the factor ``warp``, and raised by
    ``channel_gains`` in decibels. The warp gives way towards the top of the band, which stays.
    """

    channel_gains: Tensor
    warp: Tensor
    adapted: Tensor

    def __init__(
        self,
        sample_rate: int,
        n_fft: int,
        n_mels: int = 23,
        f_min: float = 64.0,
        f_max: float | None = None,
        channel_gains: Tunable = 0.0,
        warp: float = 1.0,
    ) -> None:
        f_max = f_max or sample_rate / 2
        if not 0 <= f_min < f_max <= sample_rate / 2:
            raise ValueError(f"the band {f_min}-{f_max} Hz does not fit {sample_rate} Hz audio")
        if not 0.69 <= warp <= 1.41:
            raise ValueError(f"warp is a factor from 0.7 to 1.4, which {warp} is not")
        weights = melscale_fbanks(n_fft // 2 + 1, f_min, f_max, n_mels, sample_rate)
        super().__init__(weights, sample_rate / n_fft)
        self.layout = n_mels, f_min, f_max
        register_tunable(self, "channel_gains", channel_gains, False)
        register_tunable(self, "warp", warp, False)
        self.retune()

    @torch.no_grad()
    def retune(self) -> None:
        unchanged = not self.warp.is_meta and self.warp == 1 and not self.channel_gains.any()
        self.register_buffer("adapted", self.weights if unchanged else self._adapted(), False)

    def _adapted(self) -> Tensor:
        n_mels, f_min, f_max = self.layout
        mels = torch.linspace(math.log1p(f_min / 700), math.log1p(f_max / 700), n_mels + 2)
        corners = 700 * mels.to(self.warp).expm1()
        knee = _WARP_KNEE * f_max
        corners = corners + (self.warp - 1) * torch.minimum(
            corners, knee * (f_max - corners) / (f_max - knee)
        )
        below = corners - self.bin_width * torch.arange(len(self.weights)).to(corners)[:, None]
        rising, falling = -below[:, :-2] / corners.diff()[:-1], below[:, 2:] / corners.diff()[1:]
        return torch.minimum(rising, falling).clamp_min(0) * 10 ** (self.channel_gains / 20)

    def filters(self) -> Tensor:
        learning = isinstance(self.warp, nn.Parameter) or isinstance(
            self.channel_gains, nn.Parameter
        )
        return self._adapted() if learning else self.adapted
