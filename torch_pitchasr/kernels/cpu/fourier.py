"""Magnitude spectra of a power of two, for 64 frames at a time."""

import functools

import numpy as np
from numpy import ndarray
from torch import Tensor

from torch_pitchasr.kernels.constants import TINY_POWER
from torch_pitchasr.kernels.cpu.frames_in_lanes import aligned_zeros, transpose, whole_squares
from torch_pitchasr.kernels.cpu.lanes import LANES, Lanes, load, square_root, store
from torch_pitchasr.kernels.cpu.runtime import array, inline, kernel

Complex = tuple[Lanes, Lanes]


@functools.cache
def _tables(n_fft: int) -> tuple[ndarray, ndarray]:
    """The roots of unity, and where a transform of half the size leaves each of its bins."""
    turns = np.exp(-2j * np.pi * np.arange(n_fft) / n_fft).astype(np.complex64)
    places = np.arange(n_fft // 2).reshape((2,) * (n_fft.bit_length() - 2)).T.ravel()
    return turns, places


@inline
def _get(rows: ndarray, place: int) -> Complex:
    return load(rows, 2 * place), load(rows, 2 * place + 1)


@inline
def _put(rows: ndarray, place: int, value: Complex) -> None:
    store(rows, 2 * place, value[0])
    store(rows, 2 * place + 1, value[1])


@inline
def _butterfly(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _turned(z: Complex, turn: complex) -> Complex:
    return z[0] * turn.real - z[1] * turn.imag, z[0] * turn.imag + z[1] * turn.real


@kernel
def _transform(rows: ndarray, turns: ndarray) -> None:
    """Even rows as real parts and odd ones as imaginary, in place, by decimation in frequency."""
    size = span = len(rows) // 2
    while span >= 4:
        quarter, step = span // 4, len(turns) // span
        for first in range(0, size, span):
            for k in range(quarter):
                a = first + k
                b, c, d = a + quarter, a + 2 * quarter, a + 3 * quarter
                even, apart = _butterfly(_get(rows, a), _get(rows, c))
                odd, (real, imag) = _butterfly(_get(rows, b), _get(rows, d))
                zeroth, second = _butterfly(even, odd)
                _put(rows, a, zeroth)
                _put(rows, b, _turned(second, turns[2 * k * step]))
                _put(rows, c, _turned((apart[0] + imag, apart[1] - real), turns[k * step]))
                _put(rows, d, _turned((apart[0] - imag, apart[1] + real), turns[3 * k * step]))
        span = quarter
    for first in range(0, size if span == 2 else 0, 2):
        total, difference = _butterfly(_get(rows, first), _get(rows, first + 1))
        _put(rows, first, total)
        _put(rows, first + 1, difference)


@inline
def _magnitude(rows: ndarray, k: int, turns: ndarray, places: ndarray) -> Lanes:
    """Of the real signal, from the spectra of its even and its odd samples."""
    own, mirror = _get(rows, places[k % len(places)]), _get(rows, places[-k % len(places)])
    odd = _turned((own[1] + mirror[1], mirror[0] - own[0]), turns[k])
    real, imag = own[0] + mirror[0] + odd[0], own[1] - mirror[1] + odd[1]
    return square_root(0.25 * (real * real + imag * imag) + TINY_POWER)


@kernel
def _magnitudes(
    out: ndarray,
    samples: ndarray,
    starts: ndarray,
    window: ndarray,
    turns: ndarray,
    places: ndarray,
) -> None:
    bins, wide = out.shape[1], whole_squares(len(window))
    frames, rows = aligned_zeros(LANES, wide), aligned_zeros(len(turns), LANES)
    by_bin = aligned_zeros(whole_squares(bins), LANES)
    by_frame = aligned_zeros(LANES, whole_squares(bins))
    for first in range(0, len(starts), LANES):
        count = min(LANES, len(starts) - first)
        for lane in range(count):
            given, own = samples[starts[first + lane] :], frames[lane]
            for n in range(len(window)):
                own[n] = given[n] * window[n]
        transpose(rows[:wide], frames)
        rows[wide:] = 0
        _transform(rows, turns)
        for k in range(bins):
            store(by_bin, k, _magnitude(rows, k, turns, places))
        transpose(by_frame, by_bin)
        for lane in range(count):
            result, own = out[first + lane], by_frame[lane]
            for k in range(bins):
                result[k] = own[k]


def fill_magnitudes(out: Tensor, frames: Tensor, window: Tensor, n_fft: int) -> None:
    """``frames`` is ``(batch, count, size)``, and may be overlapping views of a waveform."""
    frames = frames.detach() if frames.stride(2) == 1 else frames.contiguous()
    (batch, count, size), (item, hop, _) = frames.shape, frames.stride()
    starts = (item * np.arange(batch)[:, None] + hop * np.arange(count)).ravel()
    samples = array(frames.as_strided([int(starts[-1]) + size], [1]))
    _magnitudes(array(out.flatten(0, 1)), samples, starts, array(window), *_tables(n_fft))
