"""Transcribed inputs as clips, for training and evaluation."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from torch_pitchasr.corpus.reading import AudioReader, Reading
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.io.audio import AudioError
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.scripts import read_script, script_beside
from torch_pitchasr.io.utterances import Utterance

logger = logging.getLogger("torch_pitchasr")


def scripts_beside(utterances: Sequence[Utterance]) -> dict[Path, list[int]]:
    """The transcripts that lie beside whole recordings which have none, and whose they are."""
    found = defaultdict(list)
    for place, u in enumerate(utterances):
        is_whole = not u.start and u.end is None and u.archive_offset is None
        is_wanted = u.words is None and is_whole and isinstance(u.source, Path)
        if is_wanted and (path := script_beside(Path(u.source))) and path not in u.listed_in:
            found[path].append(place)
    return found


def transcribed(
    utterances: Sequence[Utterance],
    encoding: str | None = None,
    on_error: Callable[[Any], None] | None = None,
) -> list[Utterance]:
    """A folder may hold more audio than its transcripts list, but a manifest's rows need theirs.

    The speaker of a recording with a transcript beside it is its folder.
    """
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
    return kept


class ClipsOnDisk(Sequence[Any]):
    """Each clip is read when it is asked for. One that ``on_error`` was told of is None."""

    def __init__(
        self,
        inputs: Inputs,
        sample_rate: int,
        reading: Reading | None = None,
        on_error: Callable[[AudioError], None] | None = None,
        change: Callable[[Clip], Clip] | None = None,
    ) -> None:
        reading = reading or Reading()
        self.utterances = transcribed(reading.utterances(inputs), reading.encoding, on_error)
        self.reader = AudioReader(reading, Framing(sample_rate))
        self.on_error, self.change = on_error, change

    def __len__(self) -> int:
        return len(self.utterances)

    def __getitem__(self, index: Any) -> Any:
        utterance = self.utterances[index]
        try:
            waveform = self.reader.whole(utterance).waveform
        except AudioError as error:
            if self.on_error is None:
                raise
            return self.on_error(error)
        clip = Clip(utterance.id, waveform, utterance.words, utterance.speaker)
        return clip if self.change is None else self.change(clip)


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


def clips_and_texts(
    inputs: Any,
    sample_rate: int,
    reading: Reading | None,
    needs_texts: bool,
    on_error: Callable[[Any], None],
) -> Iterator[tuple[Clip, str | None]]:
    """Each with its transcript as it was typed, if it has one."""
    inputs = [inputs] if isinstance(inputs, str | Path) else list(inputs)
    for clip in (item for item in inputs if isinstance(item, Clip)):
        if needs_texts and not clip.words:
            raise ValueError(
                f"{clip.id}: no transcript; give its words, or clean speech and noises"
            )
        yield clip, " ".join(clip.words) or None
    reading = reading or Reading()
    utterances = reading.utterances(item for item in inputs if not isinstance(item, Clip))
    reader = AudioReader(reading, Framing(sample_rate))
    for utterance in (
        transcribed(utterances, reading.encoding, on_error) if needs_texts else utterances
    ):
        try:
            clip = Clip(utterance.id, reader.whole(utterance).waveform, (), utterance.speaker)
        except AudioError as error:
            on_error(error)
            continue
        yield clip, None if utterance.words is None else utterance.transcript.text
