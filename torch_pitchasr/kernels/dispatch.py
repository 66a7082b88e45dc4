"""Registration of the fused operations, and the choice between a kernel and its definition."""

import importlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_failed: set[str] = set()
"""The GPU kernels that did not compile or launch. The others go on running."""


class KernelUnavailable(RuntimeError):
    """A GPU kernel did not compile or launch."""


def has_kernel(tensor: Tensor) -> bool:
    """Kernels serve float32. Other types and devices take the tensor definition."""
    return tensor.dtype == torch.float32 and tensor.device.type in ("cpu", "cuda")


def is_tracked(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(torch.is_tensor(v) and v.requires_grad for v in values)


def has_cpu_forward(*tensors: Tensor) -> bool:
    """For kernels that exist only on the CPU, and leave gradients to their definition."""
    return has_kernel(tensors[0]) and tensors[0].device.type == "cpu" and not is_tracked(*tensors)


def forward_or(fused: Callable[..., T], definition: Callable[..., T], *arguments: Any) -> T:
    """:func:`fused_or` for a kernel that leaves gradients to its definition."""
    if is_tracked(*arguments):
        return definition(*arguments)
    return fused_or(fused, definition, arguments[0], *arguments)


def fused_or(
    fused: Callable[..., T], definition: Callable[..., T], like: Tensor, *arguments: Any
) -> T:
    """``fused(*arguments)`` if there is a working kernel for tensors ``like`` this one."""
    if has_kernel(like):
        try:
            return fused(*arguments)
        except KernelUnavailable:
            pass
    return definition(*arguments)


def gradients_of(
    function: Callable[..., Tensor], inputs: Sequence[Any], grad: Tensor
) -> list[Tensor]:
    """A definition's gradients for its floating-point inputs, when a backward kernel is missing."""
    leaves = [
        x.detach().requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x
        for x in inputs
    ]
    with torch.enable_grad():
        result = function(*leaves)
    wanted = [x for x in leaves if torch.is_tensor(x) and x.requires_grad]
    return list(torch.autograd.grad(result, wanted, grad, materialize_grads=True))


def launch(kernel: str, like: Tensor, *arguments: Any) -> Any:
    """Call ``module.function`` among the kernels for the tensor's device."""
    if like.device.type == "cpu":
        return _find("cpu", kernel)(*arguments)
    if kernel in _failed:
        raise KernelUnavailable(kernel)
    try:
        with torch.cuda.device(like.device):
            return _find("cuda", kernel)(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, its compiler and the driver each have their own errors.
        _failed.add(kernel)
        warnings.warn(
            f"the GPU kernel {kernel} is not usable here ({type(error).__name__}: {error}); "
            "its slower tensor definition runs instead",
            stacklevel=2,
        )
        raise KernelUnavailable(kernel) from error


def _find(backend: str, kernel: str) -> Callable[..., Any]:
    module, function = kernel.split(".")
    return getattr(importlib.import_module(f"torch_pitchasr.kernels.{backend}.{module}"), function)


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
