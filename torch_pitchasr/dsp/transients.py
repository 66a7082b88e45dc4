"""Clicks, knocks and beeps, told from speech by the power of the frames alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.kernels.sequences import dilate

# Ratios of power. A syllable's nucleus moves by more than a tone does over seven frames, and by
# less than a knock that dies away does over five. The vowel of "six" may last no longer.
_LEAST_MOVEMENT, _MOST_MOVEMENT = 1.06, 4.0
# A thump starts within two frames, and is over this many frames later.
_THUMP_RISE, _THUMP_FALL, _THUMP_FRAMES = 100.0, 30.0, 13
_NUCLEI, _ABOVE_NOISE, _HEADROOM, _WIDEST_RANGE = 3, 2.5, 4.0, 1e-7


def _moves_less(powers: Tensor, ratio: float) -> Tensor:
    if powers.is_cpu:  # It reduces a short last axis slowly, where a GPU minds the further calls.
        shifted = powers.movedim(-1, 0).contiguous()
        lowest, highest = shifted.amin(0), shifted.amax(0)
    else:
        lowest, highest = powers.aminmax(dim=-1)
    return highest < ratio * lowest


def _tones(sevens: Tensor) -> Tensor:
    return dilate(_moves_less(sevens, _LEAST_MOVEMENT), 6, 6)


def beeps(power: Tensor, transient: Tensor) -> Tensor:
    """The transients that hold their level. Unlike a knock, they are never a short vowel."""
    return transient & _tones(pad(power.detach() * transient, (3, 3)).unfold(1, 7, 1))


def loudest_nuclei(power: Tensor) -> Tensor:
    """``(batch, 3)``: the highest powers, in order, among frames that lie in a syllable."""
    around = pad(power.detach(), (3, _THUMP_FRAMES)).unfold(1, 4 + _THUMP_FRAMES, 1)
    before, own, later = around[..., 1], around[..., 3], around[..., -1]
    thump = dilate((own > _THUMP_RISE * before) & (own > _THUMP_FALL * later), 0, _THUMP_FRAMES)
    held = torch.where(
        _moves_less(around[..., 1:6], _MOST_MOVEMENT) & ~(_tones(around[..., :7]) | thump), own, 0
    )
    return pad(held, (0, _NUCLEI)).topk(_NUCLEI).values


def loud_transients(
    power: Tensor, nuclei: Tensor, noise: Tensor, headroom: float = _HEADROOM
) -> Tensor:
    """The frames with ``headroom`` times the power of any syllable, and their flanks.

    Where no syllable stands out of the ``noise``, the loud sound may be all there is, so it stays.
    """
    loudest = nuclei[:, :1]
    least = torch.maximum(_ABOVE_NOISE * noise, _WIDEST_RANGE * power.amax(1, keepdim=True))
    above = (power > headroom * loudest) & (nuclei[:, -1:] > least)
    return dilate(above, 2, 2) | (dilate(above, 0, 8) & (power > loudest))
