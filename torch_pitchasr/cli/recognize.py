import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def recognize(
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    model: options.Model = None,
    frontend: options.OtherFrontend = None,
    settings: options.Settings = None,
    format: Annotated[
        Literal["text", "ctm", "mlf"], Option(help="ctm and mlf have times.")
    ] = "text",
    out: Annotated[Path | None, Option(help="Write to this file instead of printing.")] = None,
    word_penalty: Annotated[float | None, Option(help="Raise it against extra words.")] = None,
    beam: Annotated[float | None, Option(min=1, help="Prune likelihoods; try 60.")] = None,
    pmc: Annotated[bool, Option("--pmc", help="Use parallel model combination.")] = False,
) -> None:
    """Print the words of each input, as id<TAB>words."""
    from torch_pitchasr.corpus.recognition import Recognition
    from torch_pitchasr.io import transcripts
    from torch_pitchasr.io.atomic import write_text
    from torch_pitchasr.recognizer import Recognizer

    if out is not None:
        options.check_writable(out)
    loaded = options.load_recognizer(model, frontend, settings)
    recognizer = Recognizer(loaded.frontend, loaded.hmm, pmc or loaded.pmc, beam or loaded.beam)
    if word_penalty is not None:
        recognizer.hmm.word_penalty = word_penalty
    recognition = Recognition(inputs, recognizer, reading=reading, running=running)
    entry = {
        "text": transcripts.text_entry,
        "ctm": transcripts.ctm_entry,
        "mlf": transcripts.mlf_entry,
    }[format]
    kept: list[str] = []

    def emit(text: str) -> None:
        if out is not None:
            kept.append(text)
        elif options.leads():
            sys.stdout.write(text)

    emit(transcripts.MLF_HEADER if format == "mlf" else "")
    for name, words in recognition:
        emit(entry(name, words))
    if out is not None and options.leads():
        write_text(out, "".join(kept))
    options.finish(recognition.failures)
