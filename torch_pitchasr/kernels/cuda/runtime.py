"""How the GPU kernels are compiled."""

import inspect
from collections.abc import Callable
from typing import Any

import triton


def kernel(function: Callable[..., None]) -> Any:
    """``triton.jit``, compiled once for all shapes.

    Triton would compile again for each size that is 1 or a multiple of 16, and for each alignment.
    """
    parameters = inspect.signature(function).parameters
    return triton.jit(do_not_specialize=[name for name in parameters if name.islower()])(function)
