"""What sifting a band of the product table adds to the autocorrelation of the averaged frame.

With ``S[a]`` the sum of the samples at residue ``a`` of the period, a cell of the table sums to
``S[a] * S[b]`` less its few products inside the band. Only cells near a multiple of the period
lose any, so the correction costs O(N * sift) where the table costs O(N ** 2).
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.dispatch import forward_kernel


def period_average(frames: Tensor, period: Tensor) -> Tensor:
    """Each sample replaced by the mean of those a whole number of periods away."""
    residue, sums, counts = _residue_sums(frames, period)
    return (sums / counts.clamp_min(1)).gather(-1, residue)


def _residue_sums(frames: Tensor, period: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    n = torch.arange(frames.shape[-1], device=frames.device)
    residue = n % period[:, None]
    counts = (frames.shape[-1] - 1 - n) // period[:, None] + 1
    return (
        residue,
        torch.zeros_like(frames).scatter_add(-1, residue, frames),
        counts.to(frames.dtype),
    )


@forward_kernel("cpu", "cuda")
def sifted_parts(
    frames: Tensor, period: Tensor, sift: Tensor, widest: int
) -> tuple[Tensor, Tensor]:
    """The period-averaged frames, and the correction to their autocorrelation at each lag.

    ``frames`` is ``(count, N)``. ``period``, from 1 to N, and ``sift``, up to ``widest``, are
    ``(count,)`` integers.
    """
    averaged, size = period_average(frames, period), frames.shape[-1]
    if widest == 0:
        return averaged, torch.zeros_like(frames)
    residue, sums, counts = _residue_sums(frames, period)
    offsets = torch.arange(1 - widest, widest, device=frames.device)

    def shifted(values: Tensor) -> Tensor:
        """``values[n + offset]`` for each offset, and 0 outside the frame."""
        return pad(values, (widest - 1, widest - 1)).unfold(-1, size, 1)

    # Row `offset` holds the cells (a, a + offset). Offsets a whole period apart share their cells.
    sifted = offsets.abs() < sift[:, None]
    shared = ((offsets[:, None] - offsets) % period[:, None, None] == 0) & sifted[:, None]
    here = residue[:, None].expand(-1, len(offsets), -1)

    def inside_band(values: Tensor) -> Tensor:
        products = values[:, None] * shifted(values)
        by_residue = torch.zeros_like(products).scatter_add(-1, here, products)
        return (shared.to(frames.dtype) @ by_residue).gather(-1, here)

    there = ((here + offsets[:, None]) % period[:, None, None]).flatten(1)
    total, pairs = (
        part.gather(-1, residue)[:, None] * part.gather(-1, there).view(here.shape)
        for part in (sums, counts)
    )
    left = pairs - inside_band(torch.ones_like(frames))
    change = torch.where(
        left > 0, (total - inside_band(frames)) / left.clamp_min(1) - total / pairs, 0
    )
    from_lag_on = change.flip(-1).cumsum(-1).flip(-1)
    # Lag k meets the first offset with offset = -k modulo the period, if the band has one.
    row = (widest - 1 - residue) % period[:, None]
    correction = from_lag_on.gather(1, row.clamp_max(len(offsets) - 1)[:, None])[:, 0]
    return averaged, torch.where(row < len(offsets), correction, 0) / size
