from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading

_FILES = {".jsonl": "jsonl", ".rttm": "rttm", ".textgrid": "textgrid"}


@options.with_groups
def segment(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[
        Path, Option(help="One .jsonl, .rttm, .TextGrid or `segments` file, a folder, or -.")
    ] = Path("-"),
    format: Annotated[
        Literal["jsonl", "kaldi", "textgrid", "rttm"], Option(help="--out can imply it.")
    ] = "jsonl",
    threshold: Annotated[float, Option(help="The probability at which speech begins.")] = 0.5,
    min_speech: Annotated[float, Option(help="Seconds. A shorter sound is no speech.")] = 0.1,
    min_pause: Annotated[float, Option(help="A shorter pause ends no segment.")] = 0.5,
    margin: Annotated[float, Option(help="Kept before and after the speech.")] = 0.2,
    min_length: Annotated[float, Option(help="A shorter segment is widened.")] = 0.0,
    max_length: Annotated[float, Option(help="A longer one is cut at its best pause.")] = 30.0,
    weights: Annotated[Path | None, Option(help="A detector that pa.save wrote.")] = None,
) -> None:
    """Find the stretches of speech. JSON Lines and Kaldi's folder are inputs to other commands."""
    import torch_pitchasr as pa
    from torch_pitchasr.corpus.segmentation import Segmentation
    from torch_pitchasr.io.atomic import write_parts
    from torch_pitchasr.io.modules import read_module
    from torch_pitchasr.io.segmentations import data_directory

    rules = pa.Segmenting(
        threshold=threshold,
        min_speech=min_speech,
        min_pause=min_pause,
        margin=margin,
        min_length=min_length,
        max_length=max_length,
    )
    corpus, chosen = reading.corpus(inputs), options.chosen_format(context, out, _FILES)
    is_table = out.name == "segments" and not out.is_dir()
    chosen = "kaldi" if is_table and not options.is_stated(context, "format") else chosen
    one_file = options.is_one_file(out, _FILES) or (is_table and chosen == "kaldi")
    if one_file and chosen == "textgrid" and corpus.has_several:
        raise ValueError(f"{out}: a TextGrid is for one input; give a folder")
    detector = read_module(weights, "detector") if weights else pa.SpeechDetector()
    job = Segmentation(detector, rules, reading, running)
    if one_file:
        options.check_writable(out, [*corpus.files, weights], single_process=True)
        write_parts(out, (each.encoded(chosen) for each in job.of(corpus)))
    elif chosen == "kaldi":
        options.check_writable(out / "segments", corpus.files, single_process=True)
        if corpus.shards:
            raise ValueError(f"{corpus.shards[0].path}: Kaldi's tables cannot point into a shard")
        if out.exists() and (held := next(out.iterdir(), None)):
            raise ValueError(f"{out} already holds {held.name}; choose another folder")
        for name, content in data_directory(list(job.of(corpus))).items():
            write_parts(out / name, [content])
    else:
        options.finish_folder(job.into(out, chosen, corpus), out)
    options.finish(job.engine.failures)
