"""What an engine runs."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from torch_pitchasr.corpus.helpers import Helpers
from torch_pitchasr.corpus.reading import Block
from torch_pitchasr.io.utterances import Utterance

T = TypeVar("T")


class Failure(NamedTuple):
    utterance: Utterance
    message: str


class Job(Generic[T]):
    """A computation, with what the host does before and after it kept out of the device's way."""

    def __init__(self, model: nn.Module | None = None) -> None:
        self.helpers = Helpers(model)

    def prepare(self, _blocks: list[Block]) -> Any:
        """Start what a batch will need, while earlier ones are computed."""

    def compute(
        self, waveform: Tensor, lengths: Tensor, blocks: list[Block], prepared: Any
    ) -> Iterable[T | Failure]:
        """A result for each block, or its ``Failure``. Iterating may wait for other processes.

        The batch is on the device, at the blocks' ``sample_rate``, with a row for each channel.
        """
        raise NotImplementedError


Compute = Callable[[Tensor, Tensor, list[Block]], Sequence[T | Failure]]


class PlainJob(Job[T]):
    """One that the device does whole."""

    def __init__(self, function: Compute[T]) -> None:
        super().__init__()
        self.function = function

    def compute(
        self, waveform: Tensor, lengths: Tensor, blocks: list[Block], _prepared: None
    ) -> Sequence[T | Failure]:
        return self.function(waveform, lengths, blocks)
