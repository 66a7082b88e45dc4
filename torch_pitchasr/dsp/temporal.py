"""The temporal convolution network under the v1 weights."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from torch_pitchasr.dsp.timeline import Timeline


class TemporalNetwork(nn.Module):
    """Residual, dilated convolutions over ``(batch, frames, channels)`` that ignore the padding.

    An output sees ``sum(dilations)`` frames to each side.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, hidden)
        self.layers: Any = nn.ModuleList(
            nn.Conv1d(hidden, hidden, 3, padding=step, dilation=step) for step in dilations
        )
        self.project = nn.Linear(hidden, outputs)

    def forward(self, inputs: Tensor, time: Timeline) -> Tensor:
        hidden = nn.functional.gelu(self.embed(inputs))
        for index, layer in enumerate(self.layers):
            (step,) = layer.dilation
            around = time.around(f"layers.{index}", hidden, step, step)
            heard = nn.functional.conv1d(around.mT, layer.weight, layer.bias, dilation=step).mT
            hidden = around.narrow(1, step, inputs.shape[1]) + nn.functional.gelu(heard)
            time = time.later(step)
        return self.project(hidden)
