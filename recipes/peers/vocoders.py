"""Other vocoders, from ``(1, samples)`` at 16 kHz to as many samples."""

import functools

import numpy as np
import pysptk
import pyworld
import torch
from pysptk.synthesis import MLSADF, Synthesizer
from torch import Tensor

RATE, HOP, ORDER, ALPHA = 16000, 80, 39, 0.42


def quick_world(waveform: Tensor) -> Tensor:
    """With DIO, its fast pitch tracker."""
    return torch.tensor(
        pyworld.synthesize(*pyworld.wav2world(waveform[0].double().numpy(), RATE), RATE)
    )


def world(waveform: Tensor) -> Tensor:
    """With Harvest, its better pitch tracker, and the envelope through 39 mel-cepstra."""
    samples = waveform[0].double().numpy()
    f0, times = pyworld.harvest(samples, RATE, 60, 500)
    envelope, aperiodicity = (
        f(samples, f0, times, RATE) for f in (pyworld.cheaptrick, pyworld.d4c)
    )
    # Both conversions are linear in the log spectrum, so they are applied as one matrix.
    smooth = np.exp(np.log(envelope) @ _through_mel_cepstra(envelope.shape[1]))
    return torch.tensor(pyworld.synthesize(f0, smooth, aperiodicity, RATE)[: len(samples)])


@functools.cache
def _through_mel_cepstra(bins: int) -> np.ndarray:
    return np.log(
        pysptk.mc2sp(pysptk.sp2mc(np.exp(np.eye(bins)), ORDER, ALPHA), ALPHA, 2 * bins - 2)
    )


def sptk(waveform: Tensor) -> Tensor:
    """SWIPE, mel-cepstra of 25 ms Blackman windows, pulses or noise, and the MLSA filter."""
    samples = waveform[0].double().numpy() * 32768
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (200, 200 + 2 * HOP)), 400)[
        ::HOP
    ]
    windowed = np.pad(frames * pysptk.blackman(400), ((0, 0), (0, 112)))
    cepstra = pysptk.mcep(windowed, ORDER, ALPHA, etype=1, eps=1e-5)
    periods = pysptk.swipe(np.pad(samples, (0, 2 * HOP)), RATE, HOP, 60, 500, otype="pitch")
    synthesizer = Synthesizer(MLSADF(ORDER, ALPHA, pd=5), HOP)
    spoken = synthesizer.synthesis(
        pysptk.excite(periods, HOP, gaussian=True), pysptk.mc2b(cepstra, ALPHA)[1:]
    )
    return torch.tensor(spoken[: len(samples)] / 32768)
