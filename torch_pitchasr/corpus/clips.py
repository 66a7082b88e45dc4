"""Transcribed inputs as clips, for training and evaluation."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from torch_pitchasr.corpus.reading import AudioReader, Reading
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.audio import AudioError
from torch_pitchasr.io.corpora import LISTED, Corpus, Place
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.scripts import read_script, script_beside
from torch_pitchasr.io.shards.objects import is_dataset
from torch_pitchasr.io.shards.rows import IN_MEMORY
from torch_pitchasr.io.utterances import Row, Utterance

logger = logging.getLogger("torch_pitchasr")


def scripts_beside(utterances: Sequence[Utterance]) -> dict[Path, list[int]]:
    """The transcripts that lie beside whole recordings which have none, and whose they are."""
    found = defaultdict(list)
    for place, u in enumerate(utterances):
        is_whole = not u.start and u.end is None and u.archive_offset is None and not u.is_in_shard
        is_wanted = u.words is None and is_whole and isinstance(u.source, Path)
        if is_wanted and (path := script_beside(Path(u.source))) and path not in u.listed_in:
            found[path].append(place)
    return found


def transcribed(
    corpus: Corpus, encoding: str | None = None, on_error: Callable[[Any], None] | None = None
) -> Corpus:
    """A folder may hold more audio than its transcripts list, but a manifest's rows need theirs.

    The speaker of a recording with a transcript beside it is its folder.
    """
    utterances = corpus.listed
    remaining = dict(enumerate(utterances))
    for path, places in scripts_beside(utterances).items():
        try:
            script = read_script(path, encoding)
        except (ValueError, OSError) as error:
            if on_error is None:
                raise
            on_error(error)
            for place in places:
                del remaining[place]
            continue
        for place in places:
            speaker = utterances[place].speaker or path.absolute().parent.name
            remaining[place] = utterances[place].with_script(script, path).replaced(speaker=speaker)
    kept = [u for u in remaining.values() if u.words is not None]
    lacking = [u for u in remaining.values() if u.words is None]
    if wrong := next((u for u in lacking if u.columns or not kept), None):
        raise ValueError(
            f"{wrong.label}: no transcript; put a .lab, .txt or .TextGrid beside it, or give a "
            "manifest with a text column or a Kaldi directory with a text file"
        )
    if lacking:
        logger.warning(
            "passed over %d files without a transcript, such as %s", len(lacking), lacking[0].label
        )
    return corpus.replaced(listed=kept, needs_words=True)


class ClipsOnDisk(Sequence[Any]):
    """Each clip is read when it is asked for. One that ``on_error`` was told of is None.

    A shard is read from its start, so its clips are best asked for in order.
    """

    def __init__(
        self,
        inputs: Inputs,
        sample_rate: int,
        reading: Reading | None = None,
        on_error: Callable[[AudioError], None] | None = None,
        change: Callable[[Clip], Clip] | None = None,
    ) -> None:
        reading = reading or Reading()
        self.corpus = transcribed(reading.corpus(inputs), reading.encoding, on_error)
        self.utterances, self._places = list[Utterance](), list[Place | None]()
        for place, utterance in self.corpus.placed():
            row = utterance.row
            is_kept = place[0] == LISTED or not self.corpus.shards[place[0]].is_repeatable
            is_kept = is_kept or row is None or row.audio is None or bool(row.problem)
            self.utterances.append(utterance if is_kept else utterance.replaced(row=None))
            self._places.append(None if is_kept else place)
        self._cursor: tuple[Place, Iterator[Utterance]] | None = None
        """The next row of the shard that was read last."""
        self.reader = AudioReader(reading, Framing(sample_rate))
        self.on_error, self.change = on_error, change

    def __len__(self) -> int:
        return len(self.utterances)

    def __getitem__(self, index: Any) -> Any:
        utterance = self.utterances[index]
        if place := self._places[index]:
            utterance = utterance.replaced(row=self._row(*place))
        try:
            waveform = self.reader.whole(utterance).waveform
        except AudioError as error:
            if self.on_error is None:
                raise
            return self.on_error(error)
        clip = Clip(utterance.id, waveform, utterance.words, utterance.speaker)
        return clip if self.change is None else self.change(clip)

    def _row(self, shard: int, count: int) -> Row | None:
        (last, reached), rows = self._cursor or ((LISTED, 0), iter(()))
        if last != shard or reached > count:
            reached, rows = 0, iter(self.corpus.shards[shard])
        self._cursor = (shard, count + 1), rows
        if (found := next(islice(rows, count - reached, None), None)) is None:
            raise ValueError(f"{self.corpus.shards[shard].path} has changed while it was in use")
        return found.row

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cursor": None}


def load_clips(
    inputs: Inputs,
    sample_rate: int,
    reading: Reading | None = None,
    on_error: Callable[[AudioError], None] | None = None,
    *,
    on_demand: bool = False,
) -> Sequence[Clip]:
    """Transcribed inputs as a list, or ``on_demand`` as a sequence that leaves them on disk.

    An unreadable file raises an error, or with ``on_error`` is passed to it and skipped.
    """
    clips = ClipsOnDisk(inputs, sample_rate, reading, on_error)
    return clips if on_demand else [clip for clip in clips if isinstance(clip, Clip)]


def as_clips(inputs: Inputs, sample_rate: int, on_demand: bool = False) -> Sequence[Clip]:
    """A sequence of clips as it is, and any other inputs read into one."""
    is_sequence = hasattr(inputs, "__getitem__") and not isinstance(inputs, str | Clip | Mapping)
    if isinstance(inputs, ClipsOnDisk) or (is_sequence and _starts_with_a_clip(inputs)):
        return inputs  # type: ignore[return-value]
    return load_clips(inputs, sample_rate, on_demand=on_demand)


def _starts_with_a_clip(items: Any) -> bool:
    if is_dataset(items) or hasattr(items, "cuts"):
        return False
    return not len(items) or items[0] is None or hasattr(items[0], "waveform")


def clips_and_texts(
    inputs: Any,
    sample_rate: int,
    reading: Reading | None,
    needs_texts: bool,
    on_error: Callable[[Any], None],
) -> Iterator[tuple[Clip, str | None]]:
    """Each with its transcript as it was typed, if it has one."""
    reading = reading or Reading()
    corpus, reader = reading.corpus(inputs), AudioReader(reading, Framing(sample_rate))
    for utterance in transcribed(corpus, reading.encoding, on_error) if needs_texts else corpus:
        is_bare = utterance.source == IN_MEMORY and utterance.words == ()
        if is_bare and needs_texts:
            raise ValueError(
                f"{utterance.id}: no transcript; give its words, or clean speech and noises"
            )
        try:
            clip = Clip(utterance.id, reader.whole(utterance).waveform, (), utterance.speaker)
        except AudioError as error:
            on_error(error)
            continue
        yield clip, None if is_bare or utterance.words is None else utterance.transcript.text
