"""What every kind of input is read into: a named stretch of a recording."""

import dataclasses
import hashlib
import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from torch_pitchasr.io.scripts import Script
from torch_pitchasr.text.lexicon import transcript_words

UNPRINTABLE = r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]"


class Samples(NamedTuple):
    """Audio that a program holds or makes."""

    load: Callable[[], np.ndarray]
    """Gives ``(channels, samples)``."""
    sample_rate: int | None
    checksum: int


class Row(NamedTuple):
    """What an utterance has as a row of a shard."""

    number: int | None
    audio: bytes | Samples | None
    """None if the row only names a file."""
    stamp: list[int] | None = None
    """Its shard's."""
    suffix: str = ""
    others: Any = None
    """Its other columns, as a dict or in their table."""
    problem: str = ""
    """Why it cannot be read."""


@dataclasses.dataclass(frozen=True, slots=True)
class Utterance:
    source: Path | str
    """An audio file, a shell command that prints one, or the shard that holds its audio."""
    id: str = ""
    words: tuple[str, ...] | None = None
    """In lower case. None if there is no transcript."""
    speaker: str = ""
    start: float = 0.0
    end: float | None = None
    channel: int | tuple[int, ...] | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict, compare=False)
    """Everything that the manifest says of it, by lower-case name."""
    in_samples: bool = False
    """Whether the start and the end count samples, and not seconds."""
    archive_offset: int | None = None
    """The byte of a Kaldi archive at which the recording starts."""
    listed_in: tuple[Path, ...] = dataclasses.field(default=(), compare=False)
    """The manifests and tables that it was read from."""
    id_is_made: bool = dataclasses.field(default=False, compare=False)
    """Whether the id comes from the file's name, for want of one in a manifest."""
    script: Script | None = dataclasses.field(default=None, compare=False)
    """The words as they were typed."""
    row: Row | None = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def is_in_shard(self) -> bool:
        """Whether its audio has no file of its own."""
        return self.row is not None and (self.row.audio is not None or bool(self.row.problem))

    def replaced(self, **changes: Any) -> "Utterance":
        return dataclasses.replace(self, **changes)

    def with_script(self, script: Script | str | None, *files: Path) -> "Utterance":
        """``files`` are those that it was read from."""
        if script is None:
            return self
        script = Script(script) if isinstance(script, str) else script
        words = transcript_words(script.text)
        return self.replaced(script=script, words=words, listed_in=self.listed_in + files)

    @property
    def transcript(self) -> Script:
        """As it was typed, unless other words have been put in its place."""
        if self.script and transcript_words(self.script.text) == self.words:
            return self.script
        return Script(" ".join(self.words or ()))

    @property
    def label(self) -> str:
        """How messages name it."""
        if self.row is not None and self.is_in_shard:
            place = str(self.source) + (
                "" if self.row.number is None else f", row {self.row.number}"
            )
            return f"{self.id} ({place})" if self.id else place
        plain = isinstance(self.source, Path) and self.id in ("", self.source.stem)
        return str(self.source) if plain else f"{self.id} ({self.source})"


def seconds(value: object, place: str, decimal_comma: bool = False) -> float:
    text = str(value).replace(",", ".") if decimal_comma else str(value)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < 1e12:
        raise ValueError(f"{place}: {value!r} is not a time in seconds, such as 1.25")
    return number


def locate(name: str, manifest: Path, *roots: Path) -> Path:
    """A path from a manifest: relative to it, to the working folder, or to one of ``roots``."""
    forms = [unicodedata.normalize(form, name) for form in ("NFC", "NFD")]
    for spelling in dict.fromkeys([name, name.replace("\\", "/"), *forms]):
        for folder in (manifest.parent, Path(), *roots):
            try:
                if (path := folder / Path(spelling).expanduser()).exists():
                    return path
            except (OSError, RuntimeError, ValueError):
                continue  # It is not a possible path, which reading it will report.
    return manifest.parent / name


def escape(text: str, unsafe: str) -> str:
    """``text`` with what matches the pattern ``unsafe`` percent-encoded."""

    def encode(match: re.Match[str]) -> str:
        return quote(match[0], safe="", errors="surrogatepass").replace(".", "%2E")

    return re.sub(unsafe, encode, text)


def with_unique_ids(
    utterances: Sequence[Utterance], is_taken: Callable[[str, Utterance], bool] | None = None
) -> list[Utterance]:
    """Repeats dropped and ids filled in: the file's stem, with as much more as tells it apart."""
    distinct = list({(u.id, _place(u)): u for u in utterances}.values())
    names = [[u.id] if u.id else _names(u) for u in distinct]
    ids = [""] * len(distinct)
    pending = list(range(len(distinct)))
    holders: dict[str, set[int]] = defaultdict(set)
    while pending:
        for i in pending:
            holders[ids[i].casefold()].discard(i)
            ids[i] = escape(names[i].pop(0), UNPRINTABLE)
            holders[ids[i].casefold()].add(i)
        clashing = (i for group in holders.values() if len(group) > 1 for i in group)
        taken = (i for i in pending if is_taken and names[i] and is_taken(ids[i], distinct[i]))
        pending = sorted({i for i in (*clashing, *taken) if names[i]})
    seen: dict[str, Utterance] = {}
    for name, utterance in zip(ids, distinct, strict=True):
        if (other := seen.setdefault(name, utterance)) is not utterance:
            raise ValueError(f"the id {name!r} is given twice: {other.source}, {utterance.source}")
    return [u.replaced(id=name, id_is_made=u.id_is_made or not u.id) for name, u in seen.items()]


def _place(utterance: Utterance) -> tuple[object, ...]:
    source = utterance.source
    where = source.absolute() if isinstance(source, Path) else source
    return (
        where,
        utterance.start,
        utterance.end,
        utterance.channel,
        *filter(None, [utterance.archive_offset]),
    )


def _names(utterance: Utterance) -> list[str]:
    """Ever longer names for an utterance that has no id."""
    path = Path(utterance.source).absolute()
    part = "" if utterance.channel is None else f"-{utterance.channel}"
    if utterance.start or utterance.end is not None:
        part += (
            f"-{utterance.start:.3f}-{'end' if utterance.end is None else f'{utterance.end:.3f}'}"
        )
    folders = path.parent.parts[1:]
    tails = [
        "_".join([*folders[len(folders) - n :], path.stem]) for n in range(min(len(folders), 3) + 1)
    ]
    digest = hashlib.sha256(repr(_place(utterance)).encode()).hexdigest()[:8]
    return [
        *(tail + part for tail in tails),
        f"{path.stem}_{path.suffix[1:]}{part}",
        f"{path.stem}{part}_{digest}",
    ]
