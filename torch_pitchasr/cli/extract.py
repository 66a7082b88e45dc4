from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torch_pitchasr.cli import options
from torch_pitchasr.cli.arrays import write_arrays

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def extract(
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[
        Path,
        Option(help="A folder, which running again completes; one .csv, .npz, .ark or .htk; or -."),
    ],
    frontend: Annotated[
        str | None, Option(help="Its name, or its saved file. [default: md-tunnel]")
    ] = None,
    model: Annotated[Path | None, Option(help="Take the front end of this recogniser.")] = None,
    sample_rate: Annotated[
        int | None,
        Option(
            min=4000, max=192_000, help="[default: 8000; 16000 for fbank-pitch and fbank-denoised]"
        ),
    ] = None,
    settings: options.Settings = None,
    format: options.Format = "npz",
    extras: Annotated[
        list[str] | None, Option("--with", help="Also save mask, f0, voicing, vad, noise or snr.")
    ] = None,
) -> None:
    """Write the features of each input."""
    if model is None:
        front = options.load_frontend(frontend or "md-tunnel", sample_rate, settings)
    else:
        front = options.load_recognizer(model, frontend, settings).frontend
        options.check_rate(model, front, sample_rate)
    names = [name.strip() for extra in extras or () for name in extra.split(",")]
    write_arrays(inputs, front, out, format, names, reading, running)
