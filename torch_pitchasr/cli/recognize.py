from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.corpus.recognition import Recognition
    from torch_pitchasr.io.transcripts import Said

_FILES = {".txt": "text", ".tsv": "text", ".ctm": "ctm", ".mlf": "mlf", ".jsonl": "jsonl"}


@options.with_groups
def recognize(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    listening: options.Listening,
    format: Annotated[
        Literal["text", "ctm", "mlf", "jsonl"],
        Option(
            help="All but text have times, and jsonl has phrases and slots. --out can imply it."
        ),
    ] = "text",
    out: Annotated[Path | None, Option(help="Write to this file instead of printing.")] = None,
    by_recording: Annotated[
        bool, Option("--by-recording", help="In CTM: each recording's name, channel and clock.")
    ] = False,
    word_penalty: Annotated[float | None, Option(help="Raise it against extra words.")] = None,
    beam: Annotated[float | None, Option(min=1, help="Prune likelihoods; try 120.")] = None,
    pmc: Annotated[bool, Option("--pmc", help="Use parallel model combination.")] = False,
) -> None:
    """Print the words of each input, as id<TAB>words."""
    from torch_pitchasr.corpus.recognition import Recognition
    from torch_pitchasr.io.atomic import STANDARD_STREAM, write_parts
    from torch_pitchasr.io.outputs import check_suffix

    out, corpus = out or STANDARD_STREAM, reading.corpus(inputs)
    options.check_writable(out, [*corpus.files, *listening.texts])
    if not options.is_stated(context, "format"):
        check_suffix(out, _FILES, or_folder=False)
    chosen = options.chosen_format(context, out, _FILES)
    if by_recording and chosen != "ctm":
        raise ValueError("--by-recording needs --format ctm")
    loaded = listening.load()
    recognizer = loaded.replaced(pmc=pmc or loaded.pmc, beam=beam or loaded.beam)
    if word_penalty is not None:
        recognizer.hmm.decoder.word_penalty = word_penalty
    recognition = Recognition(
        corpus,
        recognizer,
        reading=reading,
        running=running,
        n_best=3 if chosen == "jsonl" else 1,
    )
    if options.leads():
        write_parts(
            out,
            (
                text.encode(errors="surrogateescape")
                for text in _entries(recognition, chosen, by_recording)
            ),
        )
    else:
        list(_entries(recognition, chosen, by_recording))
    options.finish(recognition.failures)


def _entries(recognition: "Recognition", format: str, by_recording: bool) -> Iterator[str]:
    from torch_pitchasr.io import transcripts

    if format == "ctm":
        yield transcripts.ctm(_said(recognition, by_recording))
        return
    entry = {
        "text": transcripts.text_entry,
        "mlf": transcripts.mlf_entry,
        "jsonl": transcripts.json_entry,
    }[format]
    yield transcripts.MLF_HEADER if format == "mlf" else ""
    yield from (entry(name, words) for name, words in recognition)


def _said(recognition: "Recognition", by_recording: bool) -> Iterator["Said"]:
    """A recording's name and side are those of Kaldi's ``reco2file_and_channel``, if it has any."""
    from torch_pitchasr.io.transcripts import Said

    reader = recognition.engine.reader

    def said(utterance: Any, words: list[Any]) -> Said:
        channel, about = reader.reading.channel_label(utterance), utterance.columns
        if not by_recording:
            return Said(utterance.id, words, channel)
        start, file = reader.start_seconds(utterance), Path(utterance.source).stem
        recording = about.get("recording_id", utterance.id if utterance.is_in_shard else file)
        return Said(recording, [word.later(start) for word in words], about.get("side", channel))

    return recognition.each(said)
