"""The two filters that precede every analysis (thesis 3.1 and 3.2)."""

from torch import Tensor, nn

from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.kernels.recursion import one_pole


def pre_emphasize(waveform: Tensor, coefficient: float = 0.97) -> Tensor:
    """``y[n] = x[n] - coefficient * x[n - 1]`` along the last dimension."""
    filtered = waveform.clone()
    filtered[..., 1:].sub_(waveform[..., :-1], alpha=coefficient)
    return filtered


def remove_offset(waveform: Tensor, pole: float = 0.999) -> Tensor:
    """``y[n] = x[n] - x[n - 1] + pole * y[n - 1]``, a notch at 0 Hz."""
    return one_pole(pre_emphasize(waveform, 1.0), pole)


class PreEmphasis(nn.Module):
    def __init__(self, coefficient: float = 0.97) -> None:
        super().__init__()
        self.coefficient = coefficient

    def forward(self, waveform: Tensor) -> Tensor:
        return pre_emphasize(waveform, self.coefficient)


class OffsetFilter(nn.Module):
    """:func:`remove_offset` with the time constant that a pole of 0.999 has at 8 kHz.

    It starts as if the mean of the first 20 ms had always been there, so an offset makes no step.
    A ``causal`` module takes 0.99, which forgets within the audio that a stream keeps.
    """

    def __init__(self, sample_rate: int, causal: bool = False) -> None:
        super().__init__()
        self.pole = (0.99 if causal else 0.999) ** (8000 / sample_rate)
        self.opening = sample_rate // 50

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """With ``lengths``, the filter's tail is taken out of the padding."""
        opening = waveform[..., : self.opening].mean(-1, keepdim=True)
        return zero_padding(remove_offset(waveform - opening, self.pole), lengths)
