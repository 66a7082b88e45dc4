"""Aligned words as subtitles: new times for a file's own cues, or cues made from the text."""

import re
import textwrap
from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate, pairwise

from torch_pitchasr.io.subtitles import Cue
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.short_forms import ABBREVIATIONS
from torch_pitchasr.text.tokens import tokenize

_LINE_LETTERS, _MOST_LETTERS = 42, 76
_LONGEST_CUE, _LONGEST_PAUSE, _SHORTEST_CUE = 7.0, 0.8, 0.7
"""Seconds. A cue is held for the last if the next leaves room."""
_SENTENCE_END = re.compile(r"\w\w[.!?…]+[\"'”’)]*$")  # noqa: RUF001

Times = tuple[float, float]


def new_times(cues: Sequence[Cue], words: Sequence[Word]) -> list[Times]:
    """A cue of which nothing was said moves as far as the one before it, or else the next."""
    firsts = accumulate((len(tokenize(cue.text)) for cue in cues), initial=0)
    said = [[word for word in words[a:b] if word.spoken] for a, b in pairwise(firsts)]
    shift = next((own[0].start - cue.start for cue, own in zip(cues, said, strict=True) if own), 0)
    times = []
    for cue, own in zip(cues, said, strict=True):
        shift = own[0].start - cue.start if own else shift
        start = max(0.0, cue.start + shift)
        times.append((start, own[-1].end if own else start + max(0, cue.end - cue.start)))
    return _held(times)


def cues_of(text: str, words: Sequence[Word]) -> list[Cue]:
    """At most two lines each, of the text as it was typed. What was not said is left out."""
    tokens = tokenize(text)
    ends = [*(token.offset for token in tokens[1:]), len(text)]
    pieces = [text[start:end] for start, end in pairwise([0, *ends])]
    groups: list[list[int]] = []
    for place in (place for place, word in enumerate(words) if word.spoken):
        if groups and _goes_on(groups[-1], place, words, pieces):
            groups[-1].append(place)
        else:
            groups.append([place])
    groups.sort(key=lambda group: words[group[0]].start)
    times = _held([(words[group[0]].start, words[group[-1]].end) for group in groups])
    lines = (_wrapped("".join(pieces[place] for place in group)) for group in groups)
    return [Cue(*own, text) for own, text in zip(times, lines, strict=True)]


def _goes_on(group: list[int], place: int, words: Sequence[Word], pieces: list[str]) -> bool:
    first, last, word = words[group[0]], words[group[-1]], words[place]
    ends_sentence = _SENTENCE_END.search(last.text) and last.word not in ABBREVIATIONS
    if ends_sentence or "\n\n" in pieces[group[-1]]:
        return False
    letters = sum(len(pieces[n].strip()) + 1 for n in (*group, place))
    is_near = 0 <= word.start - last.end + 1e-6 <= _LONGEST_PAUSE
    return is_near and letters <= _MOST_LETTERS and word.end - first.start <= _LONGEST_CUE


def _wrapped(text: str) -> str:
    """Two lines are about equally long."""
    flat = " ".join(text.split())
    if len(flat) <= _LINE_LETTERS:
        return flat
    width = next(w for w in range(len(flat) // 2, len(flat) + 1) if len(_lines(flat, w)) < 3)
    return "\n".join(_lines(flat, width))


def _lines(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_long_words=False, break_on_hyphens=False)


def _held(times: list[Times]) -> list[Times]:
    starts, held = [*sorted(start for start, _ in times), float("inf")], []
    for start, end in times:
        following = starts[bisect_left(starts, start + 1e-6)]
        held.append((start, max(end, min(start + _SHORTEST_CUE, following))))
    return held
