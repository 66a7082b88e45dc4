"""A recording fed to a listener as a microphone would."""

from time import process_time
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

import torch_pitchasr as pa
from recipes.held_out import RATE

_CHUNK = RATE // 50


class Listened(NamedTuple):
    phrases: list[Any]
    delays: list[float]
    """Seconds from each phrase's end until it was given, with the time that computing it took."""
    seconds: float
    """Of the processor."""


def listened(recognizer: pa.Recognizer, waveform: Tensor) -> Listened:
    listener, phrases, delays = pa.Listener(recognizer, RATE), [], []
    began = process_time()
    for count, chunk in enumerate(waveform.split(_CHUNK), 1):
        fed = process_time()
        found = listener.feed(chunk)
        given = count * _CHUNK / RATE + process_time() - fed
        phrases += found
        delays += [given - phrase.end for phrase in found]
    return Listened(phrases + listener.flush(), delays, process_time() - began)


def delays_in_words(delays: Any) -> str:
    median, most = np.quantile(delays, [0.5, 0.95])
    return (
        f"half of the phrases come within {median:.2f} s of their end, and 95 % within {most:.2f} s"
    )
