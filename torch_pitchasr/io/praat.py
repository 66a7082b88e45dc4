"""Praat's TextGrids and PitchTiers."""

import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torch_pitchasr.io.subtitles import Cue
from torch_pitchasr.io.text import read_text

Interval = tuple[str, float, float]
"""A label, its start and its end."""

_NOT_SPEECH = re.compile(r"(?i)(.* - )?(phones?|phonemes?|syllables?|notes?|comments?|unspoken)")
_WORDS = re.compile(r"(?i)(?:(.*) - )?words?")
_PAUSES = ("sil", "sp", "<eps>", "<sil>")


def read_turns(path: Path, encoding: str | None = None) -> list[Cue]:
    """Each labelled interval, with its tier as the speaker. A tier of words is one long turn."""
    from praatio.textgrid import IntervalTier, openTextgrid

    content = read_text(path, encoding)
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "grid").write_text(content, "utf-8")
            grid = openTextgrid(f"{folder}/grid", False, "silence", "rename")
    except Exception as error:  # praatio raises whatever its parser runs into.
        raise ValueError(f"{path}: not a TextGrid in one of Praat's text formats") from error
    tiers = [t for t in grid.tiers if isinstance(t, IntervalTier) and t.entries]
    tiers = [tier for tier in tiers if not _NOT_SPEECH.fullmatch(tier.name)]
    turns = []
    for tier in [tier for tier in tiers if _WORDS.fullmatch(tier.name)] or tiers:
        said = [Cue(a, b, label, tier.name) for a, b, label in tier.entries if label not in _PAUSES]
        if of_words := _WORDS.fullmatch(tier.name):
            text = " ".join(cue.text for cue in said)
            said = [Cue(grid.minTimestamp, grid.maxTimestamp, text, of_words[1] or "")]
        turns += said
    return sorted(turns)


def textgrid(
    intervals: Mapping[str, Sequence[Interval]],
    points: Mapping[str, Mapping[float, str]],
    duration: float,
) -> bytes:
    """With those tiers of intervals, and then those of points."""
    from praatio.textgrid import IntervalTier, PointTier, Textgrid
    from praatio.utilities.errors import PraatioException

    def on_grid(time: float) -> float:
        return min(round(time, 4), duration)

    grid = Textgrid(0, duration)
    try:
        for name, labels in intervals.items():
            entries: Any = [(on_grid(start), on_grid(end), label) for label, start, end in labels]
            grid.addTier(IntervalTier(name, entries, 0, duration))
        for name, marks in points.items():
            entries = [(on_grid(time), label) for time, label in marks.items()]
            grid.addTier(PointTier(name, entries, 0, duration))
    except PraatioException as error:
        raise ValueError(f"a TextGrid cannot hold these times ({error})") from error
    with tempfile.TemporaryDirectory() as folder:
        grid.save(f"{folder}/grid", "long_textgrid", includeBlankSpaces=True)
        return Path(folder, "grid").read_bytes()


def pitch_tier(times: np.ndarray, f0: np.ndarray, duration: float) -> bytes:
    """A point for each voiced frame."""
    lines = ['File type = "ooTextFile"', 'Object class = "PitchTier"', ""]
    lines += ["xmin = 0", f"xmax = {duration:.6f}", f"points: size = {np.count_nonzero(f0 > 0)}"]
    for number, (time, hertz) in enumerate(zip(times[f0 > 0], f0[f0 > 0], strict=True), 1):
        lines += [f"points [{number}]:", f"    number = {time:.6f}", f"    value = {hertz:.3f}"]
    return "\n".join([*lines, ""]).encode()


def pitch_points(path: Path) -> tuple[np.ndarray, np.ndarray, float]:
    """What :func:`pitch_tier` wrote: the voiced frames' times and F0, and the duration."""
    times, hertz, ends = (
        np.array(re.findall(rf"{name} = (\S+)", path.read_text()), float)
        for name in ("number", "value", "xmax")
    )
    return times, hertz, ends.item()
