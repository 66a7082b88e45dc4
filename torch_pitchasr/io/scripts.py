"""The transcript of one recording, in a file of its own."""

import re
from pathlib import Path
from typing import NamedTuple

from torch_pitchasr.io.praat import read_turns
from torch_pitchasr.io.subtitles import Cue, Subtitles, read_subtitles
from torch_pitchasr.io.text import read_text

SUFFIXES = (".lab", ".txt", ".TextGrid", ".srt", ".vtt")
"""Of a transcript beside its recording, the preferred one first."""
_TIMED_LINE = re.compile(r"\s*\d+\s+\d{4,}\s+(.*?)(?:\s+-\d+\.\d+)?\s*")
"""As HTK and TIMIT have them. HTK may add a score."""


class Script(NamedTuple):
    """Its text has each cue or turn on lines of its own."""

    text: str
    turns: tuple[Cue, ...] = ()
    """A TextGrid's intervals. Each is aligned within its own times."""
    subtitles: Subtitles | None = None
    """Their times are not trusted."""


def read_script(path: Path, encoding: str | None = None) -> Script:
    kind = path.suffix.lower()
    if kind == ".textgrid":
        turns = tuple(read_turns(path, encoding))
        return Script("\n".join(turn.text for turn in turns), turns)
    if kind in (".srt", ".vtt"):
        subtitles = read_subtitles(path, encoding)
        return Script("\n".join(cue.text for cue in subtitles.cues), (), subtitles)
    text = read_text(path, encoding)
    lines = [_TIMED_LINE.fullmatch(line) for line in text.strip().split("\n")]
    if not all(lines):
        return Script(text)
    return Script(" ".join(line[1] for line in lines if line and line[1] not in ("sil", "sp")))


def script_beside(recording: Path) -> Path | None:
    spellings = (s for suffix in SUFFIXES for s in (suffix, suffix.lower(), suffix.upper()))
    try:
        return next(filter(Path.is_file, map(recording.with_suffix, spellings)), None)
    except (OSError, ValueError):
        return None  # Reading the recording will say why.
