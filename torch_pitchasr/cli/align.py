from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading

_FILES = {".ctm": "ctm", ".json": "json", ".jsonl": "json", ".textgrid": "textgrid"}


@options.with_groups
def align(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[
        Path, Option(help="A folder, one .ctm, .jsonl or .TextGrid file, or - to print.")
    ],
    format: Annotated[
        Literal["textgrid", "ctm", "json"], Option(help="Of the files.")
    ] = "textgrid",
    text: Annotated[str | None, Option(help="The transcript of a single audio file.")] = None,
    model: Annotated[Path | None, Option(help="A saved recogniser. [default: English]")] = None,
    pronunciations: options.Pronunciations = None,
) -> None:
    """Find the times of the words and phones of each input's transcript."""
    from torch_pitchasr.corpus.alignment import align_corpus, aligning_engine
    from torch_pitchasr.corpus.clips import transcribed
    from torch_pitchasr.io import transcripts
    from torch_pitchasr.io.atomic import write_parts
    from torch_pitchasr.recognizer import ENGLISH_MODEL, Recognizer
    from torch_pitchasr.text.lexicon import transcript_words

    utterances, chosen = reading.utterances(inputs), options.chosen_format(context, out, _FILES)
    one_file = options.is_one_file(out, _FILES)
    if len(utterances) > 1 and (text is not None or (one_file and chosen == "textgrid")):
        raise ValueError(
            "--text and a single TextGrid are for one input; give a manifest and a folder"
        )
    if text is not None:
        utterances = [utterances[0].replaced(words=transcript_words(text))]
    recognizer = Recognizer.load(model or ENGLISH_MODEL).with_grammar(pronunciations=pronunciations)
    if not one_file:
        options.finish_folder(
            align_corpus(utterances, recognizer, out, chosen, reading, running), out
        )
        return
    options.check_writable(out, utterances, [model, pronunciations], single_process=True)
    engine = aligning_engine(recognizer, reading, running)
    found = [whole[0] for group in engine.run(transcribed(utterances)) for _, whole in group]
    if chosen == "textgrid":
        parts = [transcripts.textgrid(each["words"], each["duration"]) for each in found]
    elif chosen == "ctm":
        parts = [
            transcripts.ctm(
                transcripts.Said(each["id"], each["words"], each["channel"]) for each in found
            ).encode()
        ]
    else:
        parts = [transcripts.json_entry(each["id"], each["words"]).encode() for each in found]
    if found:
        write_parts(out, parts)
    options.finish(engine.failures)
