"""The recent past that causal stages draw their statistics from."""

from collections.abc import Callable

from torch import Tensor

MEMORY_SECONDS = 3.0


class Memory:
    """Causal stages look ``frames`` back, and do so only through :meth:`run`.

    Offline the whole signal is at hand, so that just calls the function. A stream passes a subclass
    that first puts the remembered frames in front of each argument.
    """

    def __init__(self, frames: int) -> None:
        self.frames = frames

    def run(self, function: Callable[..., Tensor], *sequences: Tensor) -> Tensor:
        """``function(*sequences)``, where they and the result are ``(batch, frames, ...)``."""
        return function(*sequences)
