"""The network under the tracker, the enhancer and the acoustic model."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.dsp.steps import Steps, state_of_means
from torch_pitchasr.dsp.timeline import Timeline
from torch_pitchasr.kernels.dispatch import is_tracked
from torch_pitchasr.kernels.precision import at_least_float32
from torch_pitchasr.kernels.temporal import affine, temporal_layer


class Shape(NamedTuple):
    """The widths of a :class:`ContextNetwork`, and the dilation of each of its layers."""

    width: int
    early: Sequence[int]
    stride: int
    coarse_width: int
    coarse: Sequence[int]
    late: Sequence[int]


class Affine(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:  # type: ignore[override]
        return affine(inputs, self.weight, self.bias)


class TemporalLayer(nn.Linear):
    """``x[t] + relu(W @ [x[t - dilation], x[t], x[t + dilation]])``. Causal, it drops the last."""

    def __init__(self, width: int, dilation: int) -> None:
        super().__init__(3 * width, width)
        self.dilation = dilation
        self.causal_bias = nn.Parameter(torch.zeros(width))

    def forward(self, hidden: Tensor, time: Timeline, name: str, causal: bool) -> Tensor:  # type: ignore[override]
        bias: Tensor
        bias, unused = (self.causal_bias, self.bias) if causal else (self.bias, self.causal_bias)
        if is_tracked(unused):  # DistributedDataParallel waits for a gradient for both.
            bias = bias + unused[:0].sum()
        if not causal and not time.in_steps:
            return temporal_layer(time.masked(hidden), self.weight, bias, self.dilation)
        step, frames = self.dilation, hidden.shape[1]
        around = time.around(name, hidden, step, 0 if causal else step)
        taps = [around.narrow(1, k * step, frames) for k in range(2 if causal else 3)]
        weight = self.weight[:, : len(taps) * self.out_features]
        return taps[1] + affine(torch.cat(taps, -1), weight, bias).relu_()


class ContextNetwork(nn.Module):
    """``(batch, frames, inputs)`` to ``(batch, frames, outputs)``, whatever the padding holds.

    A few layers run on every frame. The wide context comes cheaply from layers on every
    ``stride``-th frame, which also hear the mean of the whole recording.

    The same weights serve offline and causally. On a timeline with a memory, that mean is of so
    many past frames, and only the first ``ahead`` layers see the future.
    """

    def __init__(self, inputs: int, outputs: int, shape: Shape, ahead: int = 0) -> None:
        super().__init__()
        width, early, self.stride, coarse_width, coarse, late = shape
        self.ahead = ahead
        self.look_ahead = sum(early[:ahead])
        self.embed = Affine(inputs, width)
        self.early: Any = nn.ModuleList(TemporalLayer(width, step) for step in early)
        self.down = Affine(self.stride * width, coarse_width)
        self.summarize = nn.Linear(width, coarse_width, bias=False)
        self.coarse = nn.ModuleList(TemporalLayer(coarse_width, step) for step in coarse)
        self.up = Affine(coarse_width, width)
        self.late = nn.ModuleList(TemporalLayer(width, step) for step in late)
        self.project = Affine(width, outputs)

    def forward(self, inputs: Tensor, time: Timeline | None = None) -> Tensor:
        time = time or Timeline()
        if isinstance(time, Steps) and time.later(self.look_ahead).has_kernels(inputs):
            return self._step_in_kernel(inputs, time)
        if time.in_steps or not torch.compiler.is_compiling():
            return self._run(inputs, time)
        # An exported program refuses a size of 1, which a short clip has on the coarse frames.
        time = Timeline(full_lengths(inputs, time.lengths), time.memory)
        outputs = self._run(pad(inputs, (0, 0, 0, self.stride)), time)
        return outputs.index_select(1, torch.arange(inputs.shape[1], device=inputs.device))

    def _run(self, inputs: Tensor, time: Timeline) -> Tensor:
        causal, hidden = time.memory is not None, self.embed(inputs).relu_()
        for index, layer in enumerate(self.early):
            hidden = layer(hidden, time, f"early.{index}", causal and index >= self.ahead)
            time = time.later(layer.dilation) if index < self.ahead else time
        hidden = hidden + self._context(hidden, time, causal)
        for index, layer in enumerate(self.late):
            hidden = layer(hidden, time, f"late.{index}", causal)
        return self.project(hidden)

    def _context(self, hidden: Tensor, time: Timeline, causal: bool) -> Tensor:
        coarse = time.every(self.stride, hidden)
        groups = coarse.groups("groups", hidden)
        summary = time.mean("summary", at_least_float32(hidden), time.valid(hidden))
        if coarse.is_idle:
            return coarse.spread("context", None)
        context = self.down(groups) + self.summarize(coarse.pick(summary) if causal else summary)
        for index, layer in enumerate(self.coarse):
            context = layer(context, coarse.time, f"coarse.{index}", causal)
        return coarse.spread("context", self.up(context))

    def _step_in_kernel(self, inputs: Tensor, time: Steps) -> Tensor:
        parts: Any = self._modules  # Attributes of a module are slow to read.
        groups = {name: parts[name]._modules for name in ("early", "coarse", "late")}
        layers = {f"{name}.{n}": each for name in groups for n, each in groups[name].items()}
        others = [parts[name] for name in ("embed", "down", "summarize", "up", "project")]
        held, causal = [*layers.values(), *others], range(self.ahead, len(layers))
        weights = [_tensor(part, "weight") for part in held]
        biases = [
            _tensor(part, "causal_bias" if n in causal else "bias") for n, part in enumerate(held)
        ]
        network = weights, biases, [layer.dilation for layer in layers.values()]
        firsts = [place - time.delay - self.look_ahead for place in time.step.positions or ()]
        ends = list(accumulate(map(len, groups.values()), initial=0))
        names = [*layers, "groups", "context", *state_of_means("summary")]
        return time.through("context.step", names, inputs, firsts, ends, network)[0]


def _tensor(layer: nn.Module, name: str) -> Tensor | None:
    """One that is pruned or parametrised is computed, and so is not among the parameters."""
    parameters = layer._parameters
    return parameters[name] if name in parameters else getattr(layer, name)
