"""A detector's probabilities as stretches of speech."""

import dataclasses
import math
from bisect import bisect_left
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from torch_pitchasr.detector import Detection

Stretch = tuple[int, int]
"""Its first frame, and the one past its last."""
HOLDING_SHARE = 0.5
"""Of the threshold. Speech that has begun goes on until its probability falls under this."""
_SMOOTHING_SECONDS = 0.15


@dataclasses.dataclass(frozen=True, kw_only=True)
class Segmenting:
    """How speech is cut into segments. All but the first are seconds."""

    threshold: float = 0.5
    """The probability at which speech begins."""
    min_speech: float = 0.1
    """A shorter sound is no speech."""
    min_pause: float = 0.5
    """A shorter pause does not end a segment."""
    margin: float = 0.2
    """Kept before and after the speech."""
    min_length: float = 0.0
    """A shorter segment is widened, and joins any that it then meets."""
    max_length: float = 30.0
    """A longer one is cut where speech is least likely."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not value >= 0 or (math.isinf(value) and name != "max_length"):
                raise ValueError(f"{name} is a number from 0 up, which {value} is not")
        if not 0 < self.threshold < 1:
            raise ValueError(f"threshold is a probability, which {self.threshold} is not")
        if self.max_length < max(2 * self.min_length, 0.1):
            raise ValueError("max_length must be at least 0.1 s, and twice min_length")

    def __call__(self, detection: Detection) -> list[list[tuple[float, float]]]:
        """For each item, the start and the end of each segment in seconds.

        >>> probability = torch.tensor([[0.0] * 100 + [0.9] * 50 + [0.0] * 100])
        >>> times = torch.arange(250) / 100 + 0.005
        >>> Segmenting(margin=0.1)(Detection(probability, times, torch.tensor([250])))
        [[(0.9, 1.6)]]
        """
        times = detection.times.double()
        hop = float(times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0.01
        rows = zip(
            detection.probability.detach().cpu().numpy(), detection.lengths.tolist(), strict=True
        )
        return [self.in_seconds(row[:count], float(times[0]) - hop / 2, hop) for row, count in rows]

    def in_seconds(
        self, probability: np.ndarray, first: float, hop: float
    ) -> list[tuple[float, float]]:
        """To the millisecond. The first frame starts at ``first``."""
        stretches = self.stretches(probability, hop)
        return [(round(first + a * hop, 3), round(first + b * hop, 3)) for a, b in stretches]

    def stretches(self, probability: np.ndarray, hop: float) -> list[Stretch]:
        """Of one recording, whose frames are ``hop`` seconds apart."""
        size, least = len(probability), math.ceil(self.min_length / hop - 1e-4)
        sounds = [
            (start, stop)
            for start, stop in _runs(probability >= HOLDING_SHARE * self.threshold)
            if probability[start:stop].max() >= self.threshold
        ]
        bridged = _joined(sounds, round(self.min_pause / hop))
        speech = [(a, b) for a, b in bridged if _count(sounds, a, b) >= self.min_speech / hop]
        widened = _apart(speech, round(self.margin / hop), size)
        long_enough = _joined(sorted(_widened(each, least, size) for each in widened), 0)
        most = max(int(min(self.max_length / hop + 1e-4, size)), 2 * least - 1, 1)
        window = np.hanning(2 + max(1, round(_SMOOTHING_SECONDS / hop)))
        return [
            part for each in long_enough for part in _cut(each, probability, least, most, window)
        ]


def _runs(is_on: np.ndarray) -> list[Stretch]:
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def _count(sounds: list[Stretch], start: int, stop: int) -> int:
    first, last = bisect_left(sounds, (start, 0)), bisect_left(sounds, (stop, 0))
    return sum(b - a for a, b in sounds[first:last])


def _joined(stretches: list[Stretch], least_gap: int) -> list[Stretch]:
    joined: list[Stretch] = []
    for start, stop in stretches:
        if joined and start - joined[-1][1] < least_gap:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((start, stop))
    return joined


def _apart(stretches: list[Stretch], margin: int, size: int) -> list[Stretch]:
    """With margins that meet at most in the middle of a pause."""
    middles = [0, *((a[1] + b[0]) // 2 for a, b in pairwise(stretches)), size]
    return [
        (max(start - margin, middles[n]), min(stop + margin, middles[n + 1]))
        for n, (start, stop) in enumerate(stretches)
    ]


def _widened(stretch: Stretch, least: int, size: int) -> Stretch:
    start, stop = stretch
    if stop - start >= least:
        return stretch
    start = max(0, min((start + stop - least) // 2, size - least))
    return start, min(start + least, size)


def _cut(
    stretch: Stretch, probability: np.ndarray, least: int, most: int, window: np.ndarray
) -> Iterator[Stretch]:
    start, stop = stretch
    while stop - start > most:
        last = min(start + most, stop - max(least, 1))
        first = min(start + max(least, most // 2, 1), last)
        around = np.pad(probability[first : last + 1], len(window) // 2, "edge")
        cut = first + int(np.convolve(around, window, "valid")[: last + 1 - first].argmin())
        yield start, cut
        start = cut
    yield start, stop
