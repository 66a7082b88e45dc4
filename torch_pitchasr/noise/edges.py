"""The first and last frames of a recording as a sample of its noise."""

from torch import Tensor

from torch_pitchasr.dsp.padding import masked_quantile

_QUIET_QUANTILE = 0.1
_QUIET_RATIO = 4.0


def edge_frames(audible: Tensor, count: int = 10) -> Tensor:
    """The first and the last ``count`` audible frames, which the papers take for noise."""
    rank = audible.cumsum(1)
    return audible & ((rank <= count) | (rank > rank[:, -1:] - count))


def quiet_edge_frames(energy: Tensor, audible: Tensor, count: int = 10) -> Tensor:
    """The edge frames within 6 dB of the recording's quiet ones: a trimmed clip has few or none."""
    quiet = masked_quantile(energy, audible, _QUIET_QUANTILE)
    return edge_frames(audible, count) & (energy <= _QUIET_RATIO * quiet)
