"""SRT and WebVTT. Timing a file anew changes only its times, which no library of subtitles does."""

import html
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch_pitchasr.io.text import read_text

_TIME = r"(?:\d{1,6}:)?\d{1,2}:\d{1,2}(?:[,.:]\d{1,3})?"
_TIMING = re.compile(rf"^[ \t]*({_TIME})[ \t]*-->[ \t]*({_TIME})", re.MULTILINE)
_EMPHASIS = re.compile(r"(</?[ibu]>)", re.IGNORECASE)
_MARKUP = re.compile(r"</?(?:[ibucv]|font|lang|ruby|rt|\d[\d:.]+)\b[^<>]*>|\{\\[^{}]*\}", re.I)
_SPEAKER = re.compile(r"^[-> ]*[A-Z][A-Z\d .']+:(?= |$)|^-(?=[^\W\d])", re.MULTILINE)


class Cue(NamedTuple):
    start: float
    end: float
    text: str
    """As it is shown, without markup."""
    speaker: str = ""


class Subtitles(NamedTuple):
    content: str
    """The whole file."""

    @property
    def format(self) -> str:
        return "vtt" if self.content.lstrip().startswith("WEBVTT") else "srt"

    def _bodies(self) -> list[str]:
        """What follows each line of times, up to an empty line or the next cue's number."""
        after_times = _TIMING.split(self.content)[3::3]
        bodies = [part.partition("\n")[2] for part in after_times]
        if self.format == "vtt":
            return [re.split(r"(?m)^$", body)[0].strip() for body in bodies]
        return [re.sub(r"(?:^|\n)\s*\d+\s*$", "", b).strip() for b in bodies[:-1]] + [
            body.strip() for body in bodies[-1:]
        ]

    def _shown(self, body: str) -> str:
        bare = _MARKUP.sub("", body)
        return html.unescape(bare) if self.format == "vtt" else bare

    @property
    def cues(self) -> list[Cue]:
        """With only what may be spoken: the name before a speaker's line is left out."""
        timings = zip(_TIMING.findall(self.content), self._bodies(), strict=True)
        return [
            Cue(_seconds(start), _seconds(end), _SPEAKER.sub("", self._shown(body)))
            for (start, end), body in timings
        ]

    def retimed(self, times: Sequence[tuple[float, float]], format: str) -> str:
        """In the other format, only italics, bold and underlining carry over."""
        if format == self.format:
            lines = (_timing(*pair, format) for pair in times)
            return _TIMING.sub(lambda _: next(lines), self.content)
        bodies = [
            "".join(
                part if _EMPHASIS.fullmatch(part) else _escaped(self._shown(part), format)
                for part in _EMPHASIS.split(body)
            )
            for body in self._bodies()
        ]
        return _file(times, bodies, format)


def read_subtitles(path: Path, encoding: str | None = None) -> Subtitles:
    content = read_text(path, encoding)
    for number, line in enumerate(content.split("\n"), 1):
        if re.match(r"\s*\d+:\S+\s*-+>", line) and not _TIMING.match(line):
            raise ValueError(f"{path}, line {number}: expected 00:00:01,000 --> 00:00:02,500")
    if not _TIMING.search(content):
        raise ValueError(f"{path}: no subtitles in it; a cue has 00:00:01,000 --> 00:00:02,500")
    return Subtitles(content)


def subtitles_of(cues: Sequence[Cue], format: str) -> str:
    return _file([cue[:2] for cue in cues], [_escaped(cue.text, format) for cue in cues], format)


def _escaped(text: str, format: str) -> str:
    """SRT has no escapes, but an invisible joiner stops a player from seeing markup or times."""
    if format == "vtt":
        return html.escape(text, quote=False)
    return re.sub(r"<(?=\S)|\{|--(?=>)", "\\g<0>\N{WORD JOINER}", text)


def _file(times: Sequence[tuple[float, float]], bodies: Sequence[str], format: str) -> str:
    blocks = ["WEBVTT\n"] if format == "vtt" else []
    for number, (pair, body) in enumerate(zip(times, bodies, strict=True), 1):
        lines = [str(number), _timing(*pair, format), *filter(str.strip, body.split("\n"))]
        blocks.append("\n".join(lines) + "\n")
    return "\n".join(blocks)


def _seconds(stamp: str) -> float:
    clock, fraction = re.findall(r"^((?:\d+:){1,2}\d+)[,.:]?(\d*)", stamp)[0]
    whole = sum(int(part) * 60**n for n, part in enumerate(reversed(clock.split(":"))))
    return whole + float(f"0.{fraction}0")


def _timing(start: float, end: float, format: str) -> str:
    def stamp(seconds: float) -> str:
        whole, thousandths = divmod(round(1000 * seconds), 1000)
        clock = f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}"
        return f"{clock}{'.' if format == 'vtt' else ','}{thousandths:03}"

    return f"{stamp(start)} --> {stamp(end)}"
