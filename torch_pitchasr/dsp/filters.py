"""The two filters that precede every analysis (thesis 3.1 and 3.2)."""

import torch
from torch import Tensor, nn

from torch_pitchasr.dsp.padding import zero_padding
from torch_pitchasr.dsp.steps import Steps
from torch_pitchasr.dsp.timeline import Timeline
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
    A ``causal`` module takes 0.99, which forgets ten times as fast.
    """

    def __init__(self, sample_rate: int, causal: bool = False) -> None:
        super().__init__()
        self.pole = (0.99 if causal else 0.999) ** (8000 / sample_rate)
        self.opening = sample_rate // 50

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """With ``lengths``, the filter's tail is taken out of the padding."""
        opening = waveform[..., : self.opening].mean(-1, keepdim=True)
        return zero_padding(remove_offset(waveform - opening, self.pole), lengths)

    def under_windows(
        self, waveform: Tensor, lengths: Tensor | None, time: Timeline, margin: int
    ) -> Tensor:
        """For windows that reach ``margin`` hops past their frames, and so come that late."""
        if not isinstance(time, Steps):
            return self(waveform, lengths)
        widened = time.widened("widened", waveform, time.framing, margin)
        return self.continued(widened, time.later(margin), margin)[0]

    def continued(self, samples: Tensor, time: Steps, margin: int = 0) -> tuple[Tensor, Tensor]:
        """The result for a step's samples, which start ``margin`` hops before its frames.

        The second is the result for the sample before those.
        """
        last = time.step.frames * time.framing.hop_length - 1
        if time.has_kernels(samples):
            kernel = "tracker_step.offset_filter"
            filtered, last_output = time.through(kernel, ["offset"], samples, self.pole, last)
            return filtered, last_output
        last_input, last_output = time.recall("offset", samples, 2).split(1, 1)
        changes = samples - torch.cat([last_input - self.pole * last_output, samples[:, :-1]], 1)
        if not time.is_inside:
            index = time.sample_indices(samples, margin)
            opening = (samples * (index < self.opening)).sum(1, keepdim=True) / self.opening
            changes = changes - opening * (index == 0)
        filtered = one_pole(changes, self.pole)
        time.keep("offset", torch.stack([samples[:, last], filtered[:, last]], 1))
        return time.masked_samples(filtered, margin), last_output
