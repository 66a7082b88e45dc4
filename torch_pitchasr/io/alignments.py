"""An aligned recording in each of the formats that `align` writes."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from torch_pitchasr.io import praat, transcripts
from torch_pitchasr.io.captions import cues_of, new_times
from torch_pitchasr.io.scripts import Script
from torch_pitchasr.io.subtitles import subtitles_of
from torch_pitchasr.search.agreement import Alignment
from torch_pitchasr.search.words import Word


class Rendered(NamedTuple):
    """What is written and told of an aligned recording."""

    id: str
    summary: dict[str, Any]
    complaint: str
    words: bytes
    phones: bytes | None
    """CTM has a file of their own for them."""


class Aligned(NamedTuple):
    id: str
    channel: str
    duration: float
    script: Script
    words: Alignment
    speakers: Sequence[str] = ()
    """Of each word, if there are several."""

    @property
    def said(self) -> transcripts.Said:
        return transcripts.Said(self.id, [w for w in self.words if w.spoken], self.channel)

    @property
    def summary(self) -> dict[str, Any]:
        """What a corpus is filtered by."""
        words = self.words
        return {
            "score": round(words.score, 3),
            "unspoken": sum(not word.spoken for word in words),
            "untranscribed": [[round(time, 3) for time in pair] for pair in words.untranscribed],
            "guessed": words.guessed,
        }

    def rendered(self, format: str) -> Rendered:
        phones = transcripts.ctm([self.said], phones=True).encode() if format == "ctm" else None
        return Rendered(self.id, self.summary, self.words.complaint, self._encoded(format), phones)

    def _encoded(self, format: str) -> bytes:
        if format == "textgrid":
            return self._textgrid()
        if format == "ctm":
            text = transcripts.ctm([self.said])
        elif format == "json":
            record = transcripts.json_record(self.id, self.words) | self.summary
            for described, speaker in zip(record["words"], self.speakers, strict=False):
                described["speaker"] = speaker
            text = transcripts.json_line(record)
        elif subtitles := self.script.subtitles:
            text = subtitles.retimed(new_times(subtitles.cues, self.words), format)
        else:
            text = subtitles_of(cues_of(self.script.text, self.words), format)
        return text.encode(errors="surrogateescape")

    def _textgrid(self) -> bytes:
        by_tier: dict[str, list[Word]] = defaultdict(list, {} if self.speakers else {"": []})
        for place, word in enumerate(self.words):
            by_tier[f"{self.speakers[place]} - " if self.speakers else ""].append(word)
        intervals: dict[str, Sequence[praat.Interval]] = {}
        points: dict[str, dict[float, str]] = defaultdict(dict)
        for prefix, words in by_tier.items():
            intervals[f"{prefix}words"] = [word for word in words if word.spoken]
            if phones := [phone for word in words for phone in word.phones]:
                intervals[f"{prefix}phones"] = phones
            for word in (word for word in words if not word.spoken):
                marks = points[f"{prefix}unspoken"]
                marks[word.start] = f"{marks.get(word.start, '')} {word.text}".strip()
        return praat.textgrid(intervals, points, self.duration)


def lexicon_lines(guesses: Iterable[Mapping[str, Sequence[str]]]) -> list[str]:
    """Sorted, as ``--pronunciations`` reads them."""
    merged = {word: variants for each in guesses for word, variants in each.items()}
    return [f"{word} {phones}\n" for word in sorted(merged) for phones in merged[word]]
