"""RASTA: a band-pass over time that removes a fixed channel and the fastest changes."""

from torch import Tensor

from torch_pitchasr.dsp.deltas import deltas
from torch_pitchasr.dsp.padding import extend_edges, full_lengths
from torch_pitchasr.dsp.stage import Stage
from torch_pitchasr.kernels.recursion import one_pole


def rasta(log_spectrum: Tensor, lengths: Tensor | None = None, pole: float = 0.98) -> Tensor:
    """``0.1 * z**2 * (2 + z**-1 - z**-3 - 2 * z**-4) / (1 - pole * z**-1)`` along the frames.

    The filter starts as if the first frame had always been there.
    """
    extended = extend_edges(log_spectrum, lengths, 2, 0)
    slopes = deltas(extended, full_lengths(log_spectrum, lengths) + 2)
    return one_pole(slopes.transpose(1, -1), pole).transpose(1, -1)[:, 2:]


class Rasta(Stage):
    """``0.1 * z**2 * (2 + z**-1 - z**-3 - 2 * z**-4) / (1 - pole * z**-1)`` along the frames.

    >>> Rasta()(torch.ones(2, 97, 13)).any()
    tensor(False)
    """

    def __init__(self, pole: float = 0.98) -> None:
        super().__init__()
        if not 0 < pole < 1:
            raise ValueError(f"RASTA's pole lies between 0 and 1, which {pole} does not")
        self.pole = pole

    def forward(self, log_spectrum: Tensor, lengths: Tensor | None = None) -> Tensor:
        return rasta(log_spectrum, lengths, self.pole)
