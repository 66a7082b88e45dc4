"""Decoded audio on its container's clock: a late start and gaps become silence."""

from collections.abc import Iterator
from typing import Any

_WITH_TIMESTAMPS = ("mov", "matroska", "asf", "avi", "flv", "mpeg", "ogg")
_COUNTING_FROM_ZERO = ("mov", "matroska")
"""A player shows the others from their first packet, whatever its time."""
_JITTER = 0.05
"""Seconds. Recorders round their timestamps, and codecs have a delay."""
_RESTART = 1.0
"""Seconds. A clock that goes back by more has begun again, as in joined files."""
_LONGEST_GAP = 3600.0


def late_start(container: Any) -> float:
    """Seconds from the start of the file to that of its first audio stream."""
    stream = container.streams.audio[0]
    if stream.start_time is None or not container.format.name.startswith(_WITH_TIMESTAMPS):
        return 0.0
    start = float(stream.start_time * stream.time_base)
    # A piece of a live broadcast carries the time of day.
    if start > _LONGEST_GAP or not container.format.name.startswith(_COUNTING_FROM_ZERO):
        start -= (container.start_time or 0) / 1e6
    return start if start > _JITTER else 0.0


def with_gaps(container: Any, frames: Iterator[Any]) -> Iterator[tuple[float, Any]]:
    """Each frame, after the seconds of silence that come before it."""
    timed, gap = container.format.name.startswith(_WITH_TIMESTAMPS), late_start(container)
    expected = None
    for frame in frames:
        if timed and (time := frame.time) is not None:
            if expected is None or time < expected - _RESTART:
                expected = time
            elif time > expected + _JITTER:
                gap, expected = time - expected, time
        if gap > _LONGEST_GAP:
            raise ValueError(f"damaged: its timestamps jump by {gap:.0f} s")
        if expected is not None:
            expected += frame.samples / frame.sample_rate
        yield gap, frame
        gap = 0.0
