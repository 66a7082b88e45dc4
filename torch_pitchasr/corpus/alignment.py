"""The times of the words and phones of a transcribed corpus."""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pitchasr.corpus.clips import transcribed
from torch_pitchasr.corpus.engine import Engine, Report, Running
from torch_pitchasr.corpus.extraction import fill, provenance
from torch_pitchasr.corpus.helpers import portions
from torch_pitchasr.corpus.jobs import Failure, Job
from torch_pitchasr.corpus.messages import Sealed
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.data.shards import rank
from torch_pitchasr.dsp.padding import some_items
from torch_pitchasr.io.alignments import Aligned, Rendered, lexicon_lines
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.scripts import Script
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.agreement import Alignment, joined, unsaid
from torch_pitchasr.search.frames import Traced
from torch_pitchasr.search.graphs import Graph, side_by_side
from torch_pitchasr.text.lexicon import Lexicon
from torch_pitchasr.text.tokens import Token, tokenize

logger = logging.getLogger("torch_pitchasr")


class _Recording(NamedTuple):
    """What a helper needs to know of a block."""

    id: str
    label: str
    channel: str
    samples: int
    seconds: float
    script: Script


_Result = Rendered | str
"""Or why there is none."""


class _Graphs(NamedTuple):
    """Of the transcripts that one search settles."""

    items: list[int]
    for_search: Graph
    """Without its words. What reads the paths has those, and no arcs."""
    for_reading: Sealed[tuple[Graph, list[_Recording], list[list[Token]]]]


class _Aligning(Job[Rendered]):
    """Helpers build the graphs, the device searches them, and helpers read the paths.

    In a long recording each window starts where the last one ended, so it has no help.
    """

    def __init__(self, recognizer: Recognizer, format: str, reading: Reading, exact: bool) -> None:
        self.recognizer, self.format, self.reading, self.exact = recognizer, format, reading, exact
        super().__init__(recognizer)

    def prepare(self, blocks: list[Block]) -> list[Callable[[], _Graphs | None]]:
        numbered = enumerate(map(self._recording, blocks))
        return [
            self.helpers.submit(_graphs, self.recognizer, some, self.exact)
            for some in portions(numbered)
        ]

    def _recording(self, block: Block) -> _Recording:
        own, length = block.utterance, (block.waveform.shape[-1], block.seconds)
        return _Recording(
            own.id, own.label, self.reading.channel_label(own), *length, own.transcript
        )

    def compute(
        self, waveform: Tensor, lengths: Tensor, blocks: list[Block], prepared: Any
    ) -> Iterator[Rendered | Failure]:
        graphs = [found for wait in prepared if (found := wait())]
        items = [item for own in graphs for item in own.items]
        waits = self._searched(*some_items(waveform, lengths, items), graphs) if items else []
        others = {
            item: self._alone(waveform[item, : lengths[item]], self._recording(blocks[item]))
            for item in sorted(set(range(len(blocks))) - set(items))
        }
        return _told(blocks, others, chain.from_iterable(wait() for wait in waits))

    def _searched(
        self, waveform: Tensor, lengths: Tensor, graphs: list[_Graphs]
    ) -> list[Callable[[], list[_Result]]]:
        transcriber, graph = (
            self.recognizer.transcriber,
            side_by_side([g.for_search for g in graphs]),
        )
        frames = transcriber.scorer.frames(waveform, lengths, None)
        paths = (path.on_host(False) for path in transcriber.decoder.traced(frames, graph, True))
        settings = self.exact, self.format
        return [
            self.helpers.submit(
                _read,
                self.recognizer,
                own.for_reading,
                list(islice(paths, len(own.items))),
                *settings,
            )
            for own in graphs
        ]

    def _alone(self, samples: Tensor, recording: _Recording) -> _Result:
        tokens = tokenize(recording.script.text)
        if refusal := _refusal(self.recognizer, recording, tokens):
            return refusal
        if recording.script.turns:
            return self._of_turns(samples, recording)
        return _result(recording, self._aligned(samples, tokens), len(tokens), self.format)

    def _aligned(self, samples: Tensor, tokens: list[Token]) -> Alignment | None:
        lengths = torch.tensor([len(samples)], device=samples.device)
        return self.recognizer.transcriber.aligned(samples[None], lengths, [tokens], self.exact)[0]

    def _of_turns(self, samples: Tensor, recording: _Recording) -> _Result:
        """Each within its own times, so that speakers may overlap."""
        framing, parts, speakers = self.recognizer.frontend.framing, [], list[str]()
        for turn in recording.script.turns:
            first, tokens = round(max(0, turn.start) * framing.sample_rate), tokenize(turn.text)
            own = samples[first : round(turn.end * framing.sample_rate)]
            found = self._aligned(own, tokens) if len(own) >= framing.frame_length else None
            start = min(first / framing.sample_rate, recording.seconds)
            parts.append((start, found or unsaid(tokens)))
            speakers += [turn.speaker] * len(tokens)
        several = speakers if len(set(speakers)) > 1 else []
        return _result(recording, joined(parts), len(speakers), self.format, several)


def _refusal(recognizer: Recognizer, recording: _Recording, tokens: list[Token]) -> str:
    try:
        recognizer.hmm.check_alignable({recording.label: [token.word for token in tokens]})
    except ValueError as error:
        return str(error)
    return ""


def _graphs(
    recognizer: Recognizer, numbered: list[tuple[int, _Recording]], exact: bool
) -> _Graphs | None:
    transcriber, chosen = recognizer.transcriber, []
    for item, recording in numbered:
        tokens = tokenize(recording.script.text)
        fits = transcriber.fits_a_window(recording.samples, tokens) and not recording.script.turns
        if fits and not _refusal(recognizer, recording, tokens):
            chosen.append((item, recording, tokens))
    if not chosen:
        return None
    items, recordings, transcripts = map(list, zip(*chosen, strict=True))
    graph, nothing = transcriber.aligner(transcripts, exact).graph(transcripts), [()] * len(items)
    bare = graph._replace(words=nothing, networks=nothing, places=graph.places[:, :0])
    no_arcs: Any = dict.fromkeys(("terms", "grammar_weights", "sources", "targets"), torch.empty(0))
    return _Graphs(items, bare, Sealed((graph._replace(**no_arcs), recordings, transcripts)))


def _read(
    recognizer: Recognizer, sealed: Sealed[Any], paths: list[Traced], exact: bool, format: str
) -> list[_Result]:
    (graph, recordings, transcripts), transcriber = sealed.opened(), recognizer.transcriber
    found = transcriber.aligner(transcripts, exact).along(paths, graph, transcripts)
    return [
        _result(recording, transcriber.alignment(tokens, placed, exact), len(tokens), format)
        for recording, tokens, placed in zip(recordings, transcripts, found, strict=True)
    ]


def _result(
    recording: _Recording,
    words: Alignment | None,
    count: int,
    format: str,
    speakers: Sequence[str] = (),
) -> _Result:
    name, label, channel, _, seconds, script = recording
    if words is None:
        return f"{label}: too short for its {count} words"
    try:
        return Aligned(name, channel, seconds, script, words, speakers).rendered(format)
    except ValueError as error:
        return f"{label}: {error}"


def _told(
    blocks: list[Block], known: dict[int, _Result], rest: Iterator[_Result]
) -> Iterator[Rendered | Failure]:
    for item, block in enumerate(blocks):
        result = known[item] if item in known else next(rest)
        if isinstance(result, Rendered) and result.complaint:
            logger.warning("%s: %s", block.utterance.label, result.complaint)
        yield result if isinstance(result, Rendered) else Failure(block.utterance, result)


def aligning_engine(
    recognizer: Recognizer, format: str, reading: Reading, running: Running, exact: bool = False
) -> Engine[Rendered]:
    reader = AudioReader(reading, recognizer.frontend.framing, in_blocks=False)
    engine = Engine(_Aligning(recognizer, format, reading, exact), reader, running)
    recognizer.to(engine.device)
    return engine


def align_corpus(
    inputs: Inputs,
    recognizer: Recognizer,
    out: Path,
    format: str,
    reading: Reading,
    running: Running,
    exact: bool = False,
) -> tuple[Report, Callable[[], Iterator[dict[str, Any]]]]:
    """Write a file for each utterance. Running it again completes what is missing.

    It also gives what reads the records of the folder's index, with their scores.
    """
    lexicon = recognizer.hmm.vocabulary.lexicon
    listed = lexicon.lines() if isinstance(lexicon, Lexicon) else repr(list(lexicon.items()))
    settings = {"name": "align", "exact": exact, "pronunciations": zlib.crc32(listed.encode())}
    settings |= provenance(recognizer, reading)
    store = Store(out, format, settings, transcribed=True, summary=lambda found: found.summary)
    engine = aligning_engine(recognizer, format, reading, running, exact)
    corpus = transcribed(reading.corpus(inputs), reading.encoding, engine.skip)
    report = fill(store, engine, corpus, lambda whole: whole[0])
    if rank() == 0 and (lines := lexicon_lines(record["guessed"] for record in store.finished())):
        write_text(out / "guessed.dict", "".join(lines))
    return report, store.finished
