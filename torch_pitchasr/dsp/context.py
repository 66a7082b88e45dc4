"""The network under the tracker, the enhancer and the acoustic model."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from torch_pitchasr.dsp.memory import looking_back
from torch_pitchasr.dsp.padding import full_lengths, valid_steps, weighted_mean
from torch_pitchasr.kernels.temporal import temporal_layer


class Shape(NamedTuple):
    """The widths of a :class:`ContextNetwork`, and the dilation of each of its layers."""

    width: int
    early: Sequence[int]
    stride: int
    coarse_width: int
    coarse: Sequence[int]
    late: Sequence[int]


class TemporalLayer(nn.Linear):
    """``x[t] + relu(W @ [x[t - dilation], x[t], x[t + dilation]])``. Causal, it drops the last."""

    def __init__(self, width: int, dilation: int, stride: int = 1) -> None:
        super().__init__(3 * width, width)
        self.dilation = dilation
        self.stride = stride
        self.causal_bias = nn.Parameter(torch.zeros(width))

    def forward(self, hidden: Tensor, causal: bool = False) -> Tensor:  # type: ignore[override]
        if causal:
            return looking_back(self._from_past, self.dilation, hidden, stride=self.stride)
        return temporal_layer(hidden, self.weight, self.bias, self.dilation)

    def _from_past(self, hidden: Tensor) -> Tensor:
        taps = torch.cat([pad(hidden, (0, 0, self.dilation, 0))[:, : -self.dilation], hidden], -1)
        weight = self.weight[:, : 2 * self.out_features]
        return hidden + linear(taps, weight, self.causal_bias).relu_()


class ContextNetwork(nn.Module):
    """``(batch, frames, inputs)`` to ``(batch, frames, outputs)``, whatever the padding holds.

    A few layers run on every frame. The wide context comes cheaply from layers on every
    ``stride``-th frame, which also hear the mean of the whole recording.

    The same weights serve offline and causally. With ``memory``, that mean is of so many past
    frames, and only the first ``ahead`` layers see the future.
    """

    def __init__(self, inputs: int, outputs: int, shape: Shape, ahead: int = 0) -> None:
        super().__init__()
        width, early, self.stride, coarse_width, coarse, late = shape
        self.ahead = ahead
        self.look_ahead = sum(early[:ahead])
        self.embed = nn.Linear(inputs, width)
        self.early = nn.ModuleList(TemporalLayer(width, step) for step in early)
        self.down = nn.Linear(self.stride * width, coarse_width)
        self.summarize = nn.Linear(width, coarse_width, bias=False)
        self.coarse = nn.ModuleList(TemporalLayer(coarse_width, s, self.stride) for s in coarse)
        self.up = nn.Linear(coarse_width, width)
        self.late = nn.ModuleList(TemporalLayer(width, step) for step in late)
        self.project = nn.Linear(width, outputs)

    def forward(
        self, inputs: Tensor, lengths: Tensor | None = None, memory: int | None = None
    ) -> Tensor:
        if not torch.compiler.is_compiling():
            return self._run(inputs, lengths, memory)
        # An exported program refuses a size of 1, which a short clip has on the coarse frames.
        padded = pad(inputs, (0, 0, 0, self.stride))
        outputs = self._run(padded, full_lengths(inputs, lengths), memory)
        return outputs.index_select(1, torch.arange(inputs.shape[1], device=inputs.device))

    def _run(self, inputs: Tensor, lengths: Tensor | None, memory: int | None) -> Tensor:
        causal, stride = memory is not None, self.stride
        valid = valid_steps(inputs, lengths).to(inputs.dtype)

        # Frames are picked by index, since a strided view would tie an export to one remainder.
        frames = torch.arange(inputs.shape[1], device=inputs.device)
        coarse = torch.arange((inputs.shape[1] - 1) // stride + 1, device=inputs.device) * stride
        grouped = torch.arange(coarse.shape[0] * stride, device=inputs.device)
        valid_coarse = valid if lengths is None else valid.index_select(1, coarse)

        def within(hidden: Tensor, valid: Tensor = valid) -> Tensor:
            return hidden if lengths is None else hidden * valid[..., None]

        hidden = self.embed(inputs).relu_()
        for index, layer in enumerate(self.early):
            hidden = layer(within(hidden), causal and index >= self.ahead)
        groups = pad(hidden, (0, 0, stride - 1, 0)).index_select(1, grouped)
        summary = weighted_mean(hidden, valid, memory)
        context = self.down(groups.view(hidden.shape[0], coarse.shape[0], -1))
        context = context + self.summarize(summary.index_select(1, coarse) if causal else summary)
        for layer in self.coarse:
            context = layer(within(context, valid_coarse), causal)
        hidden = hidden + self.up(context).index_select(1, frames // stride)
        for layer in self.late:
            hidden = layer(within(hidden), causal)
        return self.project(hidden)
