"""Special functions on vectors of lanes, without branches or library calls."""

import math

from torch_pitchasr.kernels.constants import EXP2, MILLS, MILLS_SCALE
from torch_pitchasr.kernels.cpu.lanes import Lanes, choose, exponent, mantissa, shift_bits
from torch_pitchasr.kernels.cpu.runtime import inline

# Adding this to a float32 rounds it to an integer, which is left in the lowest bits.
_ROUNDER = 1.5 * 2**23


@inline
def larger(a: Lanes, b: Lanes) -> Lanes:
    return choose(a > b, a, b)


@inline
def smaller(a: Lanes, b: Lanes) -> Lanes:
    return choose(a < b, a, b)


@inline
def exp2(x: Lanes) -> Lanes:
    """2 ** x for x up to 127. It stops at 2 ** -50, well clear of slow denormal numbers."""
    x = larger(x, -50)
    rounded = x + _ROUNDER
    r, c = x - (rounded - _ROUNDER), EXP2
    return shift_bits(c[0] + r * (c[1] + r * (c[2] + r * (c[3] + r * (c[4] + r * c[5])))), rounded)


@inline
def log2(x: Lanes) -> Lanes:
    """Binary logarithm of positive numbers, from the series of artanh."""
    t = (mantissa(x) - math.sqrt(2)) / (mantissa(x) + math.sqrt(2))
    s = t * t
    return exponent(x) + 0.5 + 2 / math.log(2) * t * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7))))


@inline
def scaled_tail(distance: Lanes, unit: float) -> Lanes:
    """``(1 - cdf(u)) * exp(u ** 2 / 2)`` of the standard normal, at ``u = distance / unit``."""
    t, c = 1 / (1 + MILLS_SCALE / unit * distance), MILLS
    high = c[4] + t * (c[5] + t * (c[6] + t * c[7]))
    return t * (c[0] + t * (c[1] + t * (c[2] + t * (c[3] + t * high))))
