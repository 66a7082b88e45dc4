"""Options that several commands take, and what turns them into the library's objects."""

import dataclasses
import functools
import inspect
import json
import logging
import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Report, Running
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.data.clips import Clip
    from torch_pitchasr.frontends import Frontend
    from torch_pitchasr.io.corpora import Corpus
    from torch_pitchasr.recognizer import Recognizer

Inputs = Annotated[
    list[Path],
    Argument(
        metavar="INPUT...",
        help="Audio files, folders, lists, manifests, Kaldi directories, shards, or -.",
    ),
]
Model = Annotated[
    Path | None,
    Option(
        help="A saved recogniser, or the name or folder of a Hugging Face CTC model. "
        "[default: digits; with words or a grammar, English]"
    ),
]
Pronunciations = Annotated[
    Path | None, Option(help="A file of words, each with its phones, or a trained pronouncer.")
]
Weights = Annotated[
    str | None, Option(help="A file that pa.save wrote, or v1 or v2 for an earlier release's.")
]
OtherFrontend = Annotated[
    str | None,
    Option(
        "--frontend",
        help="Put the model behind another mask, fbank for none, or a saved front end or enhancer.",
    ),
]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change a setting; repeatable.")
]
SampleRate = Annotated[int, Option(min=4000, max=192_000, help="Audio is resampled to this rate.")]
Device = Annotated[str, Option(help="auto, cpu, cuda or cuda:N.")]
Format = Annotated[
    Literal["npz", "kaldi", "htk", "parquet"], Option("--format", help="Of the output files.")
]
Seed = Annotated[int, Option(help="Chooses the stretch of noise.")]
Checkpoints = Annotated[
    Path | None, Option(help="Save progress in this folder, and resume from it.")
]


def _reading(
    channel: Annotated[
        int | None, Option(min=0, help="Take this one, from 0. [default: their mean]")
    ] = None,
    raw_rate: Annotated[
        int | None, Option(min=1000, max=768_000, help="Rate of headerless 16-bit PCM.")
    ] = None,
    raw_order: Annotated[Literal["little", "big"], Option(help="Its byte order.")] = "little",
    encoding: Annotated[
        str | None, Option(help="Of manifests in a code page, e.g. cp1252.")
    ] = None,
    allow_pipes: Annotated[
        bool, Option("--allow-pipes", help="Run the commands in wav.scp.")
    ] = False,
) -> "Reading":
    from torch_pitchasr.corpus.reading import Reading
    from torch_pitchasr.io.audio import RawFormat

    raw = None if raw_rate is None else RawFormat(raw_rate, raw_order)
    return Reading(channel=channel, raw=raw, encoding=encoding, allow_pipes=allow_pipes)


def _running(
    device: Device = "auto",
    memory: Annotated[float | None, Option(min=1, help="Megabytes for one batch.")] = None,
    workers: Annotated[int, Option(min=0, help="Threads that read audio.")] = 2,
) -> "Running":
    from torch_pitchasr.corpus.engine import Running

    return Running(device=device, memory=memory, workers=workers, progress=shows_progress())


@dataclasses.dataclass
class Listening:
    """The recogniser that the options describe, which is loaded only when it is needed."""

    load: Callable[[], "Recognizer"]
    texts: list[Path]
    """The files of words, grammar and pronunciations."""


def as_file(words: str | None) -> Path | None:
    """A file that happens to be called ``yes`` is not meant by ``--words yes``."""
    if words is None or "," in words or "\n" in words or not re.search(r"/|\.\w+$", words):
        return None
    return Path(words) if os.path.isfile(words) else None  # noqa: PTH113


def _listening(
    model: Model = None,
    words: Annotated[
        str | None,
        Option(metavar="A,B,...", help="Listen for any sequence of these, or of a file's lines."),
    ] = None,
    grammar: Annotated[Path | None, Option(help="Listen for what this JSGF file allows.")] = None,
    pronunciations: Pronunciations = None,
    reject: Annotated[
        bool | None,
        Option(
            help="Give no words for other sounds. [default: for English and CTC]",
            show_default=False,
        ),
    ] = None,
    spot: Annotated[bool, Option("--spot", help="Find the phrases inside other talk too.")] = False,
    threshold: Annotated[
        float | None,
        Option(min=0, max=1, help="The confidence that a phrase needs. [default: the model's]"),
    ] = None,
    frontend: OtherFrontend = None,
    settings: Settings = None,
) -> Listening:
    word_file = as_file(words)

    def load() -> "Recognizer":
        from torch_pitchasr.recognizer import ENGLISH_MODEL

        is_told = words is not None or grammar is not None
        chosen = model or (ENGLISH_MODEL if is_told else None)
        rejects = is_told and (model is None or is_pretrained(model))
        recognizer = load_recognizer(chosen, frontend, settings).with_grammar(
            word_file or (None if words is None else words.split(",")),
            grammar,
            pronunciations=pronunciations,
            reject=(rejects or None) if reject is None else reject,
            spot=spot or None,
            threshold=threshold,
        )
        tell_guesses([recognizer.guessed], None)
        return recognizer

    return Listening(load, [path for path in (word_file, grammar, pronunciations) if path])


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spell ``reading``, ``running`` and ``listening`` out as the options that build them."""
    own = inspect.signature(command).parameters
    builders: dict[str, Callable[..., Any]] = {
        "reading": _reading,
        "running": _running,
        "listening": _listening,
    }
    groups = {
        name: inspect.signature(build).parameters for name, build in builders.items() if name in own
    }

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, members in groups.items():
            values[name] = builders[name](**{member: values.pop(member) for member in members})
        command(**values)

    parameters = [p for p in own.values() if p.name not in groups]
    parameters += [p for members in groups.values() for p in members.values()]
    expanded.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in parameters])  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in parameters}
    return expanded


def leads() -> bool:
    """Whether this is the one process that prints and saves."""
    return os.environ.get("RANK", "0") == "0"


def shows_progress() -> bool:
    return leads() and sys.stderr.isatty()


def parse_settings(assignments: Sequence[str] | None) -> dict[str, Any]:
    """``NAME=VALUE`` pairs. A value is JSON if it parses as that, and otherwise text."""
    settings = {}
    for assignment in assignments or ():
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise ValueError(f"--set takes NAME=VALUE, not {assignment!r}")
        try:
            value = json.loads(text.lower().replace("none", "null"))
        except ValueError:
            value = text
        settings[name.replace("-", "_")] = value
    return settings


def is_pretrained(model: Path | None) -> bool:
    """Whether it is a folder, or reads like ``owner/name`` on the Hugging Face hub."""
    if model is None or model.is_file():
        return False
    is_name = len(model.parts) == 2 and model.suffix != ".safetensors" and not model.is_absolute()
    return model.is_dir() or (is_name and not model.parent.exists())


def load_recognizer(
    model: Path | None, frontend: str | None, settings: Sequence[str] | None
) -> "Recognizer":
    from torch_pitchasr.recognizer import Recognizer

    changes = parse_settings(settings)
    recognizer = Recognizer.from_ctc(model) if is_pretrained(model) else Recognizer.load(model)
    return recognizer.with_frontend(frontend, **changes) if frontend or changes else recognizer


def load_frontend(name: str, sample_rate: int | None, settings: Sequence[str] | None) -> "Frontend":
    """By its name, or from the file that it was saved in."""
    from torch_pitchasr.frontends import frontend
    from torch_pitchasr.frontends.copies import changed
    from torch_pitchasr.io.modules import frontend_in

    changes = parse_settings(settings)
    if (saved := frontend_in(name)) is None:
        return frontend(name, sample_rate, **changes)
    check_rate(name, saved, sample_rate)
    return changed(saved, None, changes) if changes else saved


def check_rate(file: str | Path, module: Any, sample_rate: int | None) -> None:
    if sample_rate not in (None, module.sample_rate):
        raise ValueError(f"{file} works at {module.sample_rate} Hz, not {sample_rate}")


def stated(context: typer.Context, option: str) -> Any:
    """The option's value, or None if it was left at its default."""
    return context.params[option] if is_stated(context, option) else None


def skipping(failures: list[str]) -> Callable[[Exception], None]:
    """What names an unreadable input, and adds it to ``failures``."""

    def skip(error: Exception) -> None:
        failures.append(str(error))
        logging.getLogger("torch_pitchasr").warning("skipped %s", error)

    return skip


def read_clips(
    corpus: "Corpus", sample_rate: int, reading: "Reading", failures: list[str]
) -> Sequence["Clip"]:
    from torch_pitchasr.corpus.clips import load_clips

    return load_clips(corpus, sample_rate, reading, skipping(failures))


def given(**values: Any) -> dict[str, Any]:
    """The options that were set, so that the others keep the library's defaults."""
    return {name: value for name, value in values.items() if value is not None}


def is_one_file(out: Path, suffixes: Collection[str]) -> bool:
    """Whether ``--out`` names standard output or a file, and not a folder."""
    from torch_pitchasr.io.outputs import check_suffix

    check_suffix(out, suffixes)
    return str(out) == "-" or (out.suffix.lower() in suffixes and not out.is_dir())


def chosen_format(context: typer.Context, out: Path, by_suffix: Mapping[str, str]) -> str:
    """``--format``, unless that was left out and the suffix of ``--out`` says another."""
    format = context.params["format"]
    return format if is_stated(context, "format") else by_suffix.get(out.suffix.lower(), format)


def is_stated(context: typer.Context, option: str) -> bool:
    return context.get_parameter_source(option).name != "DEFAULT"  # type: ignore[union-attr]


def check_writable(
    path: Path,
    inputs: Iterable[Path | None] = (),
    streamed: bool = True,
    single_process: bool = False,
) -> None:
    """Fail before a long job, rather than after it."""
    from torch_pitchasr.io.outputs import check_spared

    if single_process and os.environ.get("WORLD_SIZE", "1") != "1":
        raise ValueError(f"{path}: several processes need a folder to write to")
    if str(path) == "-":
        if not streamed:
            raise ValueError("this is not written to standard output; give --out a name")
        return
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if (
        path.is_dir()
        or not folder.is_dir()
        or not (os.access(folder, os.W_OK) or path.is_char_device())
    ):
        raise ValueError(f"{path}: cannot write a file there")
    check_spared(path, filter(None, inputs))


def tell_guesses(guesses: Iterable[Mapping[str, Sequence[str]]], listing: Path | None) -> None:
    """In the form that --pronunciations takes, unless they are in the file ``listing``."""
    from torch_pitchasr.io.alignments import lexicon_lines

    if (lines := lexicon_lines(guesses)) and leads():
        where = f" are in {listing}\n" if listing else "".join([":\n", *lines])
        print(f"pitchasr: guessed pronunciations{where}", end="", file=sys.stderr)


def finish(failures: Sequence[str]) -> None:
    if failures:
        if leads():
            print(f"pitchasr: {len(failures)} skipped", file=sys.stderr)
        raise typer.Exit(1)


def finish_folder(report: "Report", out: Path) -> None:
    if leads():
        print(f"{out}: {report.done} written, {report.reused} already there", file=sys.stderr)
    finish(report.failures)
