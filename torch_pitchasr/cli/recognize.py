from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.corpus.recognition import Recognition
    from torch_pitchasr.io.transcripts import Said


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
            help="All but text have times, and jsonl has confidences and tags. --out can imply it."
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

    out = out or STANDARD_STREAM
    options.check_writable(out, inputs)
    chosen = options.chosen_format(context, out, {".ctm": "ctm", ".mlf": "mlf", ".jsonl": "jsonl"})
    if by_recording and chosen != "ctm":
        raise ValueError("--by-recording needs --format ctm")
    loaded = listening()
    recognizer = loaded.replaced(pmc=pmc or loaded.pmc, beam=beam or loaded.beam)
    if word_penalty is not None:
        recognizer.hmm.word_penalty = word_penalty
    recognition = Recognition(inputs, recognizer, reading=reading, running=running)
    if options.leads():
        write_parts(
            out,
            (
                text.encode(errors="surrogateescape")
                for text in _entries(recognition, chosen, by_recording)
            ),
        )
    else:
        list(recognition)
    options.finish(recognition.failures)


def _entries(recognition: "Recognition", format: str, by_recording: bool) -> Iterator[str]:
    from torch_pitchasr.io import transcripts

    if format == "ctm":
        said = (
            _by_recording(recognition)
            if by_recording
            else (transcripts.Said(*r) for r in recognition)
        )
        yield transcripts.ctm(said)
        return
    entry = {
        "text": transcripts.text_entry,
        "mlf": transcripts.mlf_entry,
        "jsonl": transcripts.json_entry,
    }[format]
    yield transcripts.MLF_HEADER if format == "mlf" else ""
    yield from (entry(name, words) for name, words in recognition)


def _by_recording(recognition: "Recognition") -> Iterator["Said"]:
    """As Kaldi's ``reco2file_and_channel`` has it, or else by the file and its channel from 1."""
    from torch_pitchasr.io.transcripts import Said

    utterances = {utterance.id: utterance for utterance in recognition.utterances}
    for name, words in recognition:
        utterance = utterances[name]
        start, about = recognition.engine.reader.start_seconds(utterance), utterance.columns
        number = utterance.channel + 1 if isinstance(utterance.channel, int) else 1
        recording = about.get("recording_id", Path(utterance.source).stem)
        yield Said(recording, [word.later(start) for word in words], about.get("side", str(number)))
