"""The ``pitchasr`` command. Each command imports torch only once it runs."""

import atexit
import gc
import io
import logging
import os
import sys
from typing import Annotated

import typer

from torch_pitchasr import __version__
from torch_pitchasr.cli import (
    align,
    check,
    convert,
    demo,
    enhance,
    evaluate,
    export,
    extract,
    listen,
    mix,
    pitch,
    plot,
    pronounce,
    recognize,
    resynth,
    segment,
    train,
    tune,
)

app = typer.Typer(
    help="Pitch-based, noise-robust speech recognition.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    demo.demo,
    recognize.recognize,
    listen.listen,
    segment.segment,
    align.align,
    pronounce.pronounce,
    extract.extract,
    pitch.pitch,
    enhance.enhance,
    plot.plot,
    mix.mix,
    train.train,
    pronounce.train_pronouncer,
    tune.tune,
    evaluate.evaluate,
    resynth.resynth,
    convert.convert,
    export.export,
    check.check,
):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar swaps the stream while it is shown.
        print(f"pitchasr: {record.getMessage()}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 on success, 1 if inputs were skipped, and 2 if the job could not be done."""
    # Torch's import makes a million lasting objects. Sweeping them again and again, and once more
    # at exit, takes longer than recognising a short file.
    gc.set_threshold(200_000, 30, 30)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Transcripts in a pipe are UTF-8 whatever the locale, and no name stops a terminal.
        sys.stdout.reconfigure(encoding=None if sys.stdout.isatty() else "utf-8", errors="replace")
    logger, handler = logging.getLogger("torch_pitchasr"), _Stderr()
    logger.addHandler(handler)
    try:
        app(arguments, prog_name="pitchasr")
    except (ValueError, OSError, ModuleNotFoundError) as error:
        if os.environ.get("PITCHASR_TRACEBACK"):
            raise
        named = isinstance(error, OSError) and error.filename is not None
        logger.error("error: %s", f"{error.filename}: {error.strerror}" if named else error)  # type: ignore[union-attr]
        sys.exit(2)
    finally:
        logger.removeHandler(handler)
