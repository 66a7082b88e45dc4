"""Masks from the local signal-to-noise ratio."""

import torch
from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable, hard_step, register_tunable
from torch_pitchasr.dsp.mel import MAGNITUDE_FLOOR
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.noise.snr import local_snr


def soft_mask(snr: Tensor, threshold: Tensor | float = -3.0, slope: Tensor | float = 0.2) -> Tensor:
    """``sigmoid(slope * (snr - threshold))``, with the SNR in decibels.

    >>> soft_mask(torch.tensor([-3.0, 7.0]))
    tensor([0.5000, 0.8808])
    """
    return torch.sigmoid(slope * (snr - threshold))


def hard_mask(snr: Tensor, threshold: Tensor | float = -3.0, slope: Tensor | float = 0.2) -> Tensor:
    """1 above the threshold and 0 under it, with the gradient of :func:`soft_mask`."""
    return hard_step(snr - threshold, slope)


def oracle_mask(speech: Tensor, noise: Tensor, threshold: Tensor | float = 0.0) -> Tensor:
    """1 where the speech's true magnitude exceeds the noise's by ``threshold`` decibels."""
    return hard_mask(20 * ((speech + 1e-10) / (noise + 1e-10)).log10(), threshold)


class SNRMask(Stage):
    """``sigmoid(slope * (snr - threshold))``, where ``snr = 20 * log10(spectrum / noise - 1)``.

    With ``hard`` it is a step that has this gradient. Both inputs and the mask share any shape.

    >>> SNRMask(threshold=0.0)(torch.tensor([2.0, 11.0]), torch.ones(2))
    tensor([0.5000, 0.9820])
    """

    look_ahead = 0
    threshold: Tensor
    slope: Tensor

    def __init__(
        self,
        threshold: Tunable = -3.0,
        slope: Tunable = 0.2,
        hard: bool = False,
        floor: float = MAGNITUDE_FLOOR,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.hard = hard
        self.floor = floor
        register_tunable(self, "threshold", threshold, learnable)
        register_tunable(self, "slope", slope, learnable)

    def forward(self, spectrum: Tensor, noise: Tensor) -> Tensor:
        decide = hard_mask if self.hard else soft_mask
        return decide(local_snr(spectrum, noise, self.floor), self.threshold, self.slope)
