import json
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.io.utterances import Utterance

_FILES = {
    **{".ctm": "ctm", ".json": "json", ".jsonl": "json"},
    **{".textgrid": "textgrid", ".srt": "srt", ".vtt": "vtt"},
}
_FILE_NAME = re.compile(r"(?is).*\.(txt|lab|textgrid|srt|vtt)|[.~]*/\S+")


@options.with_groups
def align(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[
        Path, Option(help="A folder, one .TextGrid, .ctm, .jsonl, .srt or .vtt, or - to print.")
    ],
    format: Annotated[
        Literal["textgrid", "ctm", "json", "srt", "vtt"], Option(help="Of the files.")
    ] = "textgrid",
    text: Annotated[
        str | None,
        Option(
            help="The transcript of a single recording, or its text, TextGrid or subtitle file."
        ),
    ] = None,
    model: Annotated[
        Path | None,
        Option(help="A saved recogniser, or a Hugging Face CTC model. [default: English]"),
    ] = None,
    frontend: options.OtherFrontend = None,
    settings: options.Settings = None,
    pronunciations: options.Pronunciations = None,
    exact: Annotated[
        bool, Option("--exact", help="Place every word, and allow no speech without text.")
    ] = False,
    scores: Annotated[
        Path | None, Option(help="Write how well each transcript fits here, as JSON Lines.")
    ] = None,
) -> None:
    """Find the times of the words and phones of each input's transcript."""
    from torch_pitchasr.corpus.alignment import align_corpus, aligning_engine
    from torch_pitchasr.corpus.clips import scripts_beside, transcribed
    from torch_pitchasr.io.atomic import write_parts
    from torch_pitchasr.io.transcripts import ctm_key
    from torch_pitchasr.recognizer import ENGLISH_MODEL

    corpus, chosen = reading.corpus(inputs), options.chosen_format(context, out, _FILES)
    one_file = options.is_one_file(out, _FILES)
    if corpus.has_several and (text is not None or (one_file and chosen not in ("ctm", "json"))):
        raise ValueError(
            "--text, a single TextGrid and a single subtitle file are for one input; "
            "give a manifest and a folder"
        )
    if text is not None:
        corpus = reading.corpus([_with_text(own, text, reading.encoding) for own in corpus])
    for path in filter(None, [scores, out if one_file else None]):
        others = [model, pronunciations, *scripts_beside(corpus.listed)]
        options.check_writable(path, [*corpus.files, *others], single_process=path is out)
    if scores and os.path.realpath(scores) == os.path.realpath(out):
        raise ValueError(f"{scores}: --scores and --out need files of their own")
    recognizer = options.load_recognizer(model or ENGLISH_MODEL, frontend, settings)
    recognizer = recognizer.with_grammar(pronunciations=pronunciations)
    if not one_file:
        report, records = align_corpus(corpus, recognizer, out, chosen, reading, running, exact)
        _tell(records, scores, out / "guessed.dict")
        options.finish_folder(report, out)
        return
    engine = aligning_engine(recognizer, chosen, reading, running, exact)
    finished = engine.run_share(transcribed(corpus, reading.encoding, engine.skip))
    if found := [whole[0] for _, whole in finished]:
        in_order = sorted(found, key=lambda each: ctm_key(each.id)) if chosen == "ctm" else found
        write_parts(out, [each.words for each in in_order])
    _tell(lambda: ({"id": each.id, **each.summary} for each in found), scores, None)
    options.finish(engine.failures)


def _with_text(utterance: "Utterance", text: str, encoding: str | None) -> "Utterance":
    """A file that happens to be called ``yes`` is not meant by ``--text yes``."""
    from torch_pitchasr.io.scripts import Script, read_script

    is_file = re.search(r"/|\.\w+$", text) is not None and os.path.isfile(text)  # noqa: PTH113
    if is_file or _FILE_NAME.fullmatch(text):
        return utterance.with_script(read_script(Path(text), encoding), Path(text))
    return utterance.with_script(Script(text))


def _tell(records: Callable[[], Iterable[Any]], scores: Path | None, listing: Path | None) -> None:
    from torch_pitchasr.io.atomic import write_parts

    options.tell_guesses((record["guessed"] for record in records()), listing)
    if scores and options.leads():
        kept = ({k: r[k] for k in ("id", "score", "unspoken", "untranscribed")} for r in records())
        write_parts(scores, (f"{json.dumps(record)}\n".encode() for record in kept))
