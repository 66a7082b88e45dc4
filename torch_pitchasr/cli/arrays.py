"""Where `extract` and `pitch` put their arrays."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


def write_arrays(
    inputs: Sequence[Path],
    module: Any,
    out: Path,
    format: str,
    extras: Sequence[str],
    reading: "Reading",
    running: "Running",
) -> None:
    """To a folder, to one file of the kind that its suffix says, or to standard output."""
    from torch_pitchasr.corpus.extraction import check_format, extract, framed_engine, join_blocks
    from torch_pitchasr.corpus.tables import SUFFIX_FORMATS, write_one_file

    if not options.is_one_file(out, SUFFIX_FORMATS):
        report = extract(
            inputs, module, out, format=format, extras=extras, reading=reading, running=running
        )
        options.finish_folder(report, out)
        return
    format = SUFFIX_FORMATS.get(out.suffix.lower(), "plain" if format == "npz" else format)
    check_format(module, format)
    if format == "parquet":
        raise ValueError("Parquet is written as a folder of shards; give --out a name")
    corpus = reading.corpus(inputs)
    if (format in ("npz", "htk", "pitchtier") and corpus.has_several) or (
        format in ("kaldi", "htk") and extras
    ):
        raise ValueError(f"{out}: one such file cannot hold all of that; give a folder, or a .csv")
    options.check_writable(out, corpus.files, single_process=format != "plain")
    engine = framed_engine(module, extras, reading, running)
    results = ((own.id, join_blocks(blocks)) for own, blocks in engine.run_share(corpus))
    write_one_file(out, format, results, module.framing)
    options.finish(engine.failures)
