"""Modules as ONNX files, which run without Python."""

import importlib.util
import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_pitchasr import __version__
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import Frontend
from torch_pitchasr.io.atomic import write_bytes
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


class _Outputs(nn.Module):
    def __init__(self, module: nn.Module, names: list[str]) -> None:
        super().__init__()
        self.module, self.names = module, names

    def forward(self, waveform: Tensor) -> tuple[Tensor, ...]:
        with _FloatLimits():
            result = self.module(waveform)
        if isinstance(result, Tensor):
            return (result,)
        return tuple(getattr(result, name) for name in self.names)


def export_onnx(module: Frontend | PitchTracker | Enhancer, path: str | Path) -> None:
    """Write a model whose one input is ``waveform``, ``(batch, samples)`` with both sizes free.

    It gives ``features`` and any ``mask``; or ``f0``, ``voicing`` and ``times``; or ``enhanced``.
    """
    if importlib.util.find_spec("onnxscript") is None:
        raise ModuleNotFoundError(
            "export needs this package's onnx extra, or pip install onnxscript"
        )
    names = ["f0", "voicing", "times"] if isinstance(module, PitchTracker) else ["enhanced"]
    if isinstance(module, Frontend):
        names = ["features", "mask"][: 1 + module.has_mask]
    free, logger = torch.export.Dim.DYNAMIC, logging.getLogger("torch.onnx")
    level, example = logger.level, torch.zeros(2, 2 * module.sample_rate + 123)
    try:
        logger.setLevel(logging.ERROR)
        with definitions_only(), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Outputs(module, names),
                (example,),
                input_names=["waveform"],
                output_names=names,
                dynamic_shapes=({0: free, 1: free},),
                verbose=False,
                optimize=False,
            )
    except torch.onnx.OnnxExporterError as error:
        raise ValueError(
            f"{module.name} cannot be written as ONNX: {_first_cause(error)}"
        ) from error
    finally:
        logger.setLevel(level)
    assert program is not None
    _simplify(program.model)
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # Stack traces, with the paths of this computer.
    about = {"format_version": FORMAT_VERSION, "torch_pitchasr": __version__}
    about |= {"name": module.name, **vars(module.framing.true)}
    program.model.metadata_props.update({key: str(value) for key, value in about.items()})
    write_bytes(path, program.model_proto.SerializeToString())


def _simplify(model: Any) -> None:
    """The exporter's own optimiser would also drop ``+ 1e-20``, which keeps silence finite."""
    from onnxscript import optimizer

    optimizer.inline(model)
    optimizer.fold_constants(model)
    optimizer.remove_unused_nodes(model)


def _first_cause(error: BaseException) -> str:
    return _first_cause(error.__cause__) if error.__cause__ else str(error).partition("\n")[0]
