"""Registration of the fused operations, and the choice between a kernel and its definition."""

import functools
import importlib
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])

failed: set[str] = set()
"""The GPU kernels that did not compile or launch. The others go on running."""
_suspensions: list[None] = []
_devices: dict[str, Collection[str]] = {}


class KernelUnavailable(RuntimeError):
    """A GPU kernel did not compile or launch."""


@contextmanager
def definitions_only() -> Iterator[None]:
    """Run no kernel in the block, in any thread."""
    _suspensions.append(None)
    try:
        yield
    finally:
        _suspensions.pop()


def has_kernel(tensor: Tensor) -> bool:
    """Kernels serve float32 and flags. Other types and devices take the tensor definition."""
    served = tensor.dtype in (torch.float32, torch.bool) and tensor.device.type in ("cpu", "cuda")
    return served and not _suspensions


def is_tracked(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(torch.is_tensor(v) and v.requires_grad for v in values)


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


def forward_kernel(*devices: str) -> Callable[[Function], Function]:
    """Decorates a tensor definition, which still runs wherever a gradient is needed.

    On these devices its kernel takes its place: the function of its name in the module of its name.
    """
    return lambda definition: cast(Any, _with_kernel(definition, devices))


def runs_a_step(like: Tensor) -> bool:
    """Whether a CPU kernel can be called as it is, without the cost of being an operator."""
    is_plain = type(like) is Tensor and like.is_cpu and like.dtype == torch.float32
    return is_plain and not (
        torch.jit.is_tracing()
        or torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or _suspensions
    )


def step_kernel(definition: Function) -> Function:
    """:func:`forward_kernel` for the CPU, on the few frames of a stream's step."""

    @functools.wraps(definition)
    def chosen(first: Tensor, *rest: Any) -> Any:
        return (_find("cpu", name) if runs_a_step(first) else definition)(first, *rest)

    name = kernel_name(definition)
    return cast(Function, chosen)


def kernel_name(definition: Callable[..., Any]) -> str:
    return f"{definition.__module__.rpartition('.')[2]}.{definition.__name__}"


def _is_unobserved(like: Tensor) -> bool:
    """Whether no tracer or transform needs an operator, whose call a stream would feel."""
    if not runs_a_step(like) or not torch.is_inference_mode_enabled():
        return False
    return not (torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active())


def _with_kernel(definition: Callable[..., Any], devices: Collection[str]) -> Callable[..., Any]:
    name = kernel_name(definition)
    _devices[name] = devices

    @operator(name)
    @functools.wraps(definition)
    def fused(*arguments: Any) -> Any:
        return tree_map(Tensor.contiguous, definition(*arguments))

    @functools.wraps(definition)
    def chosen(first: Tensor, *rest: Any) -> Any:
        if first.device.type not in devices or is_tracked(first, *rest):
            return definition(first, *rest)
        if _is_unobserved(first):
            return _find("cpu", name)(first, *rest)
        return fused_or(fused, definition, first, first, *rest)

    return chosen


def gradients_of(
    function: Callable[..., Tensor], inputs: Sequence[Any], grad: Tensor
) -> list[Tensor]:
    """A definition's gradients for its floating-point inputs, when a backward kernel is missing."""
    leaves = tree_map_only(
        Tensor, lambda x: x.detach().requires_grad_(x.is_floating_point()), inputs
    )
    with torch.enable_grad():
        result = function(*leaves)
    wanted = [x for x in tree_leaves(leaves) if torch.is_tensor(x) and x.requires_grad]
    return list(torch.autograd.grad(result, wanted, grad, materialize_grads=True))


def launch(kernel: str, *arguments: Any) -> Any:
    """Call ``module.function`` among the kernels for the device of the first tensor."""
    like = arguments[0]
    if not isinstance(like, Tensor):
        like = next(filter(torch.is_tensor, tree_leaves(arguments[:2])))
    if like.device.type == "cpu":
        return _find("cpu", kernel)(*arguments)
    if kernel in failed:
        raise KernelUnavailable(kernel)
    try:
        with torch.cuda.device(like.device):
            return _find("cuda", kernel)(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton, its compiler and the driver each have their own errors.
        failed.add(kernel)
        warnings.warn(
            f"the GPU kernel {kernel} is not usable here ({type(error).__name__}: {error}); "
            "its slower tensor definition runs instead",
            stacklevel=2,
        )
        raise KernelUnavailable(kernel) from error


def exists(device_type: str, kernel: str) -> bool:
    if kernel in _devices:
        return device_type in _devices[kernel]
    return (Path(__file__).parent / device_type / f"{kernel.partition('.')[0]}.py").is_file()


@functools.cache
def _home(backend: str, kernel: str) -> tuple[ModuleType, str]:
    module, function = kernel.split(".")
    return importlib.import_module(f"torch_pitchasr.kernels.{backend}.{module}"), function


def _find(backend: str, kernel: str) -> Callable[..., Any]:
    return getattr(*_home(backend, kernel))


def operator(kernel: str) -> Callable[[Callable[..., Any]], Any]:
    """Makes a custom operator that launches ``kernel``, of a function that gives only its shapes.

    ``torch.library.custom_op`` does the same, but its first call imports Dynamo, which takes
    longer than recognising a file.
    """

    def register(shapes: Callable[..., Any]) -> Any:
        name = f"torch_pitchasr::{shapes.__name__.lstrip('_')}"
        schema = torch.library.infer_schema(shapes, mutates_args=())
        torch.library.define(name, schema, tags=torch.Tag.pt2_compliant_tag)
        torch.library.impl(name, ("cpu", "cuda"), functools.partial(launch, kernel))
        torch.library.register_fake(name, shapes)
        return getattr(torch.ops.torch_pitchasr, name.partition("::")[2]).default

    return register
