"""Compensation by a gain for each point."""

from torch import Tensor

from torch_pitchasr.dsp.gradients import Tunable, register_tunable
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.masks.snr import soft_mask


class SpeechShareGain(Stage):
    """``spectrum * (0.01 + 0.99 * sigmoid(slope * (speech_share - threshold)))``.

    Both are ``(batch, frames, channels)``, and ``speech_share`` is ``LearnedMask``'s logit.

    >>> SpeechShareGain()(torch.tensor([2.0]), torch.tensor([0.0]))
    tensor([1.0100])
    """

    look_ahead = 0
    threshold: Tensor
    slope: Tensor

    def __init__(
        self, threshold: Tunable = 0.0, slope: Tunable = 1.0, learnable: bool = False
    ) -> None:
        super().__init__()
        register_tunable(self, "threshold", threshold, learnable)
        register_tunable(self, "slope", slope, learnable)

    def forward(self, spectrum: Tensor, speech_share: Tensor) -> Tensor:
        return spectrum * (0.01 + 0.99 * soft_mask(speech_share, self.threshold, self.slope))


class MaskGain(Stage):
    """``spectrum * mask ** exponent``. Kaldi's spectrum is a power, and takes an exponent of 2.

    >>> MaskGain(2)(torch.tensor([8.0]), torch.tensor([0.5]))
    tensor([2.])
    """

    look_ahead = 0

    def __init__(self, exponent: float = 1) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, spectrum: Tensor, mask: Tensor) -> Tensor:
        return spectrum * mask**self.exponent
