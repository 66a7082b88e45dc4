"""Registration of the fused operations, and the choice between a kernel and its definition."""

import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor


def has_kernel(tensor: Tensor) -> bool:
    """Kernels serve float32. Other types and devices take the tensor definition."""
    return tensor.dtype == torch.float32 and tensor.device.type == "cpu"


def backend(name: str, tensor: Tensor) -> ModuleType:
    """The module that holds the kernels ``name`` for the tensor's device."""
    return importlib.import_module(f"torch_pitchasr.kernels.{tensor.device.type}.{name}")


def operator(function: Callable[..., Any]) -> Any:
    """Register ``function`` as a custom operator, with the schema of its annotations.

    ``torch.library.custom_op`` does the same, but its first call imports Dynamo, which takes
    longer than recognising a file.
    """
    name = function.__name__.lstrip("_")
    schema = torch.library.infer_schema(function, mutates_args=())
    torch.library.define(f"torch_pitchasr::{name}", schema, tags=torch.Tag.pt2_compliant_tag)
    torch.library.impl(f"torch_pitchasr::{name}", ("cpu", "cuda"), function)
    return getattr(torch.ops.torch_pitchasr, name).default
