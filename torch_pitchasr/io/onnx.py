"""Modules as ONNX files, which run without Python."""

import copy
import importlib.util
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_pitchasr import __version__
from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.io.atomic import write_bytes
from torch_pitchasr.io.modules import Savable, as_module
from torch_pitchasr.kernels.dispatch import definitions_only
from torch_pitchasr.pitch import PitchTracker

FORMAT_VERSION = 1


class _FloatLimits(TorchFunctionMode):
    """The exporter fails on a clamp with one whole and one fractional limit."""

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function is Tensor.clamp and arguments[0].is_floating_point():
            arguments = [float(a) if isinstance(a, int) else a for a in arguments]
        return function(*arguments, **keywords or {})


class _FourierMatrices(TorchFunctionMode):
    """For a frame or two, onnxruntime multiplies by a matrix much faster than it transforms."""

    def __torch_function__(
        self, function: Callable[..., Any], _types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        if function is torch.fft.rfft and not keywords:
            frames, size = arguments[0], arguments[1] if arguments[1:] else arguments[0].shape[-1]
            if size & (size - 1):  # Powers of two are quick as they are.
                waves = np.fft.rfft(np.eye(frames.shape[-1]), size).view(float)
                pairs = (frames @ frames.new_tensor(waves)).unflatten(-1, (-1, 2))
                return torch.view_as_complex(pairs)
        if function is torch.fft.irfft and not keywords:
            spectra, size = arguments
            waves = np.fft.irfft(np.eye(2 * spectra.shape[-1]).view(complex), size)
            pairs = torch.view_as_real(spectra).flatten(-2)
            return pairs @ pairs.new_tensor(waves)
        return function(*arguments, **keywords or {})


def _named(result: Any, names: list[str]) -> tuple[Tensor, ...]:
    return (result,) if isinstance(result, Tensor) else tuple(getattr(result, n) for n in names)


class _Whole(nn.Module):
    def __init__(self, module: Any, names: list[str]) -> None:
        super().__init__()
        self.module, self.names = module, names

    def forward(self, waveform: Tensor) -> tuple[Tensor, ...]:
        with _FloatLimits():
            return _named(self.module(waveform), self.names)


class _Step(_Whole):
    def __init__(self, module: Any, names: list[str]) -> None:
        super().__init__(module, names)
        self.state = module.initial_state(1)

    def forward(self, waveform: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        with _FloatLimits(), _FourierMatrices():
            result, after = self.module.step(waveform, dict(zip(self.state, state, strict=True)))
        return *_named(result, self.names), *(after[name] for name in self.state)


def export_onnx(
    module: Savable | str | Path,
    path: str | Path,
    *,
    step_hops: int | None = None,
) -> None:
    """Write a model whose one input is ``waveform``, ``(batch, samples)`` with both sizes free.

    It gives ``features`` and any ``mask``; or ``f0``, ``voicing`` and ``times``; or ``enhanced``;
    or ``probability`` and ``times``.

    Args:
        step_hops: Write a causal module's step over so many hops of one recording instead. Each
            further input ``state.NAME`` starts as zeros, and then takes the output ``next.NAME``.
    """
    if importlib.util.find_spec("onnxscript") is None:
        raise ModuleNotFoundError(
            "export needs this package's onnx extra, or pip install onnxscript"
        )
    source = copy.deepcopy(as_module(module)).to("cpu", torch.float32)
    names, about = _output_names(source), {"name": source.name, **vars(source.framing.true)}
    if step_hops is None:
        free = torch.export.Dim.DYNAMIC
        traced, example = _Whole(source, names), torch.zeros(2, 2 * source.sample_rate + 123)
        state, shapes = {}, ({0: free, 1: free},)
    else:
        names = [name for name in names if name != "times"]
        traced = step = _Step(source, names)
        example = torch.zeros(1, step_hops * source.framing.hop_length)
        state, shapes = step.state, None
        about["delay_hops"] = source.delay
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    try:
        logger.setLevel(logging.ERROR)
        with definitions_only(), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                traced,
                (example, *state.values()),
                input_names=["waveform", *(f"state.{name}" for name in state)],
                output_names=[*names, *(f"next.{name}" for name in state)],
                dynamic_shapes=shapes,
                verbose=False,
                optimize=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            f"{source.name} cannot be written as ONNX: {_first_cause(error)}"
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    _simplify(program.model)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # Stack traces, with the paths of this computer.
    about |= {"format_version": FORMAT_VERSION, "torch_pitchasr": __version__}
    program.model.metadata_props.update({key: str(value) for key, value in about.items()})
    write_bytes(path, program.model_proto.SerializeToString())


def _output_names(module: Savable) -> list[str]:
    if isinstance(module, Frontend):
        return ["features", "mask"] if module.has_mask else ["features"]
    if isinstance(module, SpeechDetector):
        return ["probability", "times"]
    return ["f0", "voicing", "times"] if isinstance(module, PitchTracker) else ["enhanced"]


def _simplify(model: Any) -> None:
    """The exporter's own optimiser would also drop ``+ 1e-20``, which keeps silence finite."""
    from onnxscript import optimizer

    optimizer.inline(model)
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)


def _first_cause(error: BaseException) -> str:
    return _first_cause(error.__cause__) if error.__cause__ else str(error).partition("\n")[0]
