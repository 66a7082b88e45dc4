"""The times of the words and phones of a transcribed corpus."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torch_pitchasr.corpus.clips import transcribed
from torch_pitchasr.corpus.engine import Engine, Failure, Report, Running
from torch_pitchasr.corpus.extraction import fill, provenance
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.lexicon import spoken_words

FORMATS = ("textgrid", "ctm", "json")


def aligning_engine(
    recognizer: Recognizer, reading: Reading, running: Running
) -> Engine[dict[str, Any]]:
    """Each result has an utterance's ``id``, ``channel``, timed ``words`` and ``duration``."""

    def compute(waveform: Tensor, lengths: Tensor, blocks: list[Block]) -> list[Any]:
        transcripts = [spoken_words(block.utterance.words or ()) for block in blocks]
        refusals = list(map(refusal, blocks, transcripts))
        possible = [[] if no else said for no, said in zip(refusals, transcripts, strict=True)]
        found = map(
            result, blocks, transcripts, recognizer.fit_transcripts(waveform, lengths, possible)
        )
        return [no or aligned for no, aligned in zip(refusals, found, strict=True)]

    def refusal(block: Block, said: list[str]) -> Failure | None:
        try:
            recognizer.hmm.check_alignable({block.utterance.label: said})
        except ValueError as error:
            return Failure(block.utterance, str(error))
        return None

    def result(block: Block, said: list[str], words: list[Word]) -> Any:
        utterance = block.utterance
        if len(words) != len(said):
            return Failure(utterance, f"{utterance.label}: too short for its {len(said)} words")
        about = {"id": utterance.id, "channel": reading.channel_label(utterance)}
        return about | {"words": words, "duration": block.seconds}

    engine = Engine(
        compute, AudioReader(reading, recognizer.frontend.framing, in_blocks=False), running
    )
    recognizer.to(engine.device)
    return engine


def align_corpus(
    inputs: Inputs,
    recognizer: Recognizer,
    out: Path,
    format: str,
    reading: Reading,
    running: Running,
) -> Report:
    """Write a file for each utterance. Running it again completes what is missing."""
    settings = {"name": "align", **provenance(recognizer, reading)}
    store = Store(out, format, settings, transcribed=True)
    engine = aligning_engine(recognizer, reading, running)
    return fill(store, engine, transcribed(reading.utterances(inputs)), lambda whole: whole[0])
