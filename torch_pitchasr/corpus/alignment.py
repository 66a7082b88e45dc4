"""The times of the words and phones of a transcribed corpus."""

import logging
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_pitchasr.corpus.clips import transcribed
from torch_pitchasr.corpus.engine import Engine, Failure, Report, Running
from torch_pitchasr.corpus.extraction import fill, provenance
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.data.shards import rank
from torch_pitchasr.dsp.padding import some_items
from torch_pitchasr.io.alignments import Aligned, lexicon_lines
from torch_pitchasr.io.atomic import write_text
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.subtitles import Cue
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.agreement import Alignment, joined, unsaid
from torch_pitchasr.text.tokens import tokenize

logger = logging.getLogger("torch_pitchasr")


class _Aligning:
    def __init__(self, recognizer: Recognizer, reading: Reading, exact: bool) -> None:
        self.recognizer, self.reading, self.exact = recognizer, reading, exact

    def __call__(
        self, waveform: Tensor, lengths: Tensor, blocks: list[Block]
    ) -> list[Aligned | Failure]:
        scripts = [block.utterance.transcript for block in blocks]
        tokens = [tokenize(script.text) for script in scripts]
        results: dict[int, Aligned | Failure] = {}
        for item, (block, script) in enumerate(zip(blocks, scripts, strict=True)):
            try:
                words = [token.word for token in tokens[item]]
                self.recognizer.hmm.check_alignable({block.utterance.label: words})
            except ValueError as error:
                results[item] = Failure(block.utterance, str(error))
                continue
            if script.turns:
                results[item] = self._of_turns(waveform[item, : lengths[item]], block, script.turns)
        if rest := [item for item in range(len(blocks)) if item not in results]:
            waveform, lengths = some_items(waveform, lengths, rest)
            transcripts = [tokens[item] for item in rest]
            found = self.recognizer.transcriber.aligned(waveform, lengths, transcripts, self.exact)
            for item, own in zip(rest, found, strict=True):
                results[item] = self._result(blocks[item], own, len(tokens[item]))
        return [results[item] for item in range(len(blocks))]

    def _of_turns(self, samples: Tensor, block: Block, turns: Sequence[Cue]) -> Aligned | Failure:
        """Each within its own times, so that speakers may overlap."""
        rate, parts, speakers = block.sample_rate, [], list[str]()
        for turn in turns:
            first, tokens = round(max(0, turn.start) * rate), tokenize(turn.text)
            own, found = samples[first : round(turn.end * rate)], None
            if len(own) >= self.recognizer.frontend.framing.frame_length:
                lengths = torch.tensor([len(own)], device=own.device)
                (found,) = self.recognizer.transcriber.aligned(
                    own[None], lengths, [tokens], self.exact
                )
            parts.append((min(first / rate, block.seconds), found or unsaid(tokens)))
            speakers += [turn.speaker] * len(tokens)
        several = speakers if len(set(speakers)) > 1 else []
        return self._result(block, joined(parts), len(speakers), several)

    def _result(
        self, block: Block, words: Alignment | None, count: int, speakers: Sequence[str] = ()
    ) -> Aligned | Failure:
        utterance = block.utterance
        if words is None:
            return Failure(utterance, f"{utterance.label}: too short for its {count} words")
        if words.complaint:
            logger.warning("%s: %s", utterance.label, words.complaint)
        channel = self.reading.channel_label(utterance)
        return Aligned(utterance.id, channel, block.seconds, utterance.transcript, words, speakers)


def aligning_engine(
    recognizer: Recognizer, reading: Reading, running: Running, exact: bool = False
) -> Engine[Aligned]:
    reader = AudioReader(reading, recognizer.frontend.framing, in_blocks=False)
    engine: Engine[Aligned] = Engine(_Aligning(recognizer, reading, exact), reader, running)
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
    lexicon = zlib.crc32(repr(list(recognizer.hmm.vocabulary.lexicon.items())).encode())
    settings = {"name": "align", "exact": exact, "pronunciations": lexicon}
    settings |= provenance(recognizer, reading)
    store = Store(out, format, settings, transcribed=True, summary=lambda found: found.summary)
    engine = aligning_engine(recognizer, reading, running, exact)
    corpus = transcribed(reading.corpus(inputs), reading.encoding, engine.skip)
    report = fill(store, engine, corpus, lambda whole: whole[0])
    if rank() == 0 and (lines := lexicon_lines(record["guessed"] for record in store.finished())):
        write_text(out / "guessed.dict", "".join(lines))
    return report, store.finished
