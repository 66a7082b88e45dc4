"""ONNX models on as many threads as torch has."""

import functools
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch


@functools.cache
def onnx_session(model: Path) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    return onnxruntime.InferenceSession(model, options)


def inside(package: str, name: str) -> Path:
    """A file that comes with a package, which is not imported."""
    return Path(find_spec(package).origin).parent / name
