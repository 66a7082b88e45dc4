"""How a causal stage reaches the past, whether it is given a whole recording or a stream.

A stage has no state. It only states how far it looks, by calling :func:`looking_back`. A stream
runs the module on its latest audio under a :class:`Recall`, which supplies what came before.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from torch_pitchasr.dsp.framing import Framing

_MEMORY_SECONDS = 3.0

RUN_IN = 64
"""Frames that a stream computes again on every call, so that filters have settled."""

_recall: ContextVar["Recall | None"] = ContextVar("recall", default=None)


def memory_of(framing: "Framing", causal: bool) -> int | None:
    """The frames that a causal stage takes its levels and means from. Others have all of them."""
    return framing.hops(_MEMORY_SECONDS) if causal else None


def looking_back(
    function: Callable[..., Tensor], steps: int, *sequences: Tensor, stride: int = 1
) -> Tensor:
    """``function(*sequences)``, of which each step depends on up to ``steps`` earlier ones.

    The sequences and the result are ``(batch, time, ...)``, with a step every ``stride`` frames.
    """
    recall = None if torch.compiler.is_compiling() else _recall.get()
    if recall is None:
        return function(*sequences)
    extended = [recall.extend(sequence, steps, stride) for sequence in sequences]
    return function(*extended)[:, -sequences[0].shape[1] :]


class Recall:
    """One call of a stream, whose first ``known`` frames were given out before.

    It replaces those by their longer ``remembered`` past, and collects in ``kept`` what the next
    call needs once ``settled`` further frames have been given out.
    """

    def __init__(self, remembered: tuple[Tensor, ...], known: int, settled: int) -> None:
        self.remembered = iter(remembered)
        self.known = known
        self.settled = settled
        self.kept: list[Tensor] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _recall.set(self)
        try:
            yield
        finally:
            _recall.reset(token)

    def extend(self, sequence: Tensor, steps: int, stride: int) -> Tensor:
        known, final = (-(-n // stride) for n in (self.known, self.known + self.settled))
        past = next(self.remembered, sequence[:, :0])
        extended = torch.cat([past, sequence[:, known:]], 1)
        self.kept.append(extended[:, : past.shape[1] + final - known][:, -steps - 2 * RUN_IN :])
        return extended
