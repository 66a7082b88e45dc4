"""The CPU's kernels for a stream, whose definitions are the stages that they stand for."""

import copy
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.dsp.steps import State
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.kernels.checks import doubled

MOST_STEP_ERROR = 1e-4


@torch.no_grad()
def error_of_a_step() -> float:
    """The enhancer's worst, which holds a tracker, relative to each tensor's largest value."""
    enhancer, generator = Enhancer(causal=True), torch.Generator().manual_seed(0)
    speech = load_audio(ASSETS / "voice_command.flac", 16000)[0][:, :16000]
    hum = 0.1 * torch.sin(2 * torch.pi * 60 * torch.arange(16000) / 16000)
    noise = torch.tensor([[0.3], [0.03], [0.003]]) * torch.randn(3, 16000, generator=generator)
    past, chunk = (speech + hum + noise).split([14400, 1600], 1)
    inputs = chunk, enhancer.step(past, enhancer.initial_state(3))[1]
    exact = _results(copy.deepcopy(enhancer).double(), *doubled(inputs))
    return max(
        float((ours - expected).abs().max() / expected.abs().max().clamp_min(1e-9))
        for name, results in _results(enhancer, *inputs).items()
        for ours, expected in zip(tree_leaves(results), tree_leaves(exact[name]), strict=True)
        if ours.is_floating_point() and ours.numel()
    )


def _results(enhancer: Enhancer, chunk: Tensor, state: State) -> dict[str, Any]:
    """What the step gives, and what each of its parts gives on the way."""
    found: dict[str, Any] = {}

    def keep(name: str, _part: Any, _inputs: Any, output: Any) -> None:
        found[name] = output

    for name, part in enhancer.named_modules():
        part.register_forward_hook(partial(keep, name))
    output, state = enhancer.step(chunk, state)
    return found | state | {"output": output}
