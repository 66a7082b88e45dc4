from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def plot(
    file: Annotated[Path, Argument(help="An audio file.")],
    reading: "Reading",
    listening: options.Listening,
    out: Annotated[
        Path | None, Option(help="A .png, .svg or .pdf. [default: the file's name.png]")
    ] = None,
) -> None:
    """Draw a file's spectrogram, F0, VAD, noise estimate, mask and words."""
    import torch

    from torch_pitchasr.corpus.reading import read_file
    from torch_pitchasr.evaluation.plots import analysis_figure, save_figure

    recognizer = listening.load()
    front = recognizer.frontend
    with torch.no_grad():
        analysis = front.analyze(read_file(file, front.framing, reading)[None])
    words = recognizer.decode(analysis.output)[0]
    out = out or Path(f"{file.stem}.png")
    options.check_writable(out, [file, *listening.texts])
    save_figure(
        analysis_figure(analysis, front.framing, {"words": words}, f"{file.name}, {front.name}"),
        out,
    )
    if str(out) != "-":
        print(f"saved {out}")
