"""The temporal convolution network under the v1 weights."""

from collections.abc import Sequence

from torch import Tensor, nn

from torch_pitchasr.dsp.padding import valid_steps


class TemporalNetwork(nn.Module):
    """Residual, dilated convolutions over ``(batch, frames, channels)`` that ignore the padding.

    An output sees ``sum(dilations)`` frames to each side.
    """

    def __init__(self, inputs: int, hidden: int, outputs: int, dilations: Sequence[int]) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, hidden)
        self.layers = nn.ModuleList(
            nn.Conv1d(hidden, hidden, 3, padding=step, dilation=step) for step in dilations
        )
        self.project = nn.Linear(hidden, outputs)

    def forward(self, inputs: Tensor, lengths: Tensor | None = None) -> Tensor:
        valid = valid_steps(inputs, lengths)[:, None].to(inputs.dtype)
        hidden = nn.functional.gelu(self.embed(inputs)).transpose(1, 2).contiguous()
        for layer in self.layers:
            hidden = hidden + nn.functional.gelu(layer(hidden * valid))
        return self.project(hidden.transpose(1, 2))
