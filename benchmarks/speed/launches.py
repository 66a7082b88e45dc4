"""Operator calls and their traffic on a simulated CUDA device, which needs no GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torch_pitchasr as pa

_ITEMS, _SECONDS = 32, 4


class Launches(NamedTuple):
    calls: int
    """For a batch of any size. Views are not calls."""
    megabytes: float
    """Of all operands and results, for a second of audio."""


@contextmanager
def on_simulated(module: nn.Module) -> Iterator[None]:
    """Leaves ``module`` with tensors that have shapes and no values."""
    graph = module.graph if isinstance(module, pa.Recognizer) else None

    def moved(value: Any) -> Any:
        return tree_map_only(
            Tensor, lambda t: torch.empty(t.shape, dtype=t.dtype, device="cuda"), value
        )

    with FakeTensorMode(), torch.no_grad():
        for part in module.modules():
            for store in part._buffers, part._parameters:
                store.update(moved(dict(store)))
        if graph is not None:
            # Building a graph reads values, so the one that was built is moved.
            vars(module._graphs)["whole"] = moved(graph)
        yield


class _Counter(TorchDispatchMode):
    calls = size = 0

    def __torch_dispatch__(
        self, function: Any, _types: Any, arguments: Any = (), keywords: Any = None
    ) -> Any:
        result = function(*arguments, **keywords or {})
        if not function.is_view and function.namespace != "prim":
            tensors = filter(torch.is_tensor, tree_leaves([arguments, result]))
            self.calls += 1
            self.size += sum(tensor.numel() * tensor.element_size() for tensor in tensors)
        return result


def count_launches(module: nn.Module, ragged: bool = False) -> Launches:
    run = module.best_path if isinstance(module, pa.Recognizer) else module
    with on_simulated(module):
        waveform = torch.empty(_ITEMS, _SECONDS * module.sample_rate, device="cuda")
        lengths = torch.empty(_ITEMS, dtype=torch.long, device="cuda") if ragged else None
        with _Counter() as counter:
            run(waveform, lengths)
    return Launches(counter.calls, counter.size / (_ITEMS * _SECONDS * 1e6))
