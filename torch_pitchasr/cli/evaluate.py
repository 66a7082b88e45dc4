from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def evaluate(
    inputs: options.Inputs,
    reading: "Reading",
    listening: options.Listening,
    noise: Annotated[
        Path | None, Option(help="Also add this noise, or each in this folder.")
    ] = None,
    snr: Annotated[list[float] | None, Option(help="Repeatable. [default: 20 down to -5]")] = None,
    seed: options.Seed = 0,
    out: Annotated[
        Path | None, Option(help="Write results.json and accuracy.png here, or the JSON to -.")
    ] = None,
    device: options.Device = "auto",
) -> None:
    """Measure word accuracy on transcribed audio, by noise and SNR."""
    from rich.console import Console

    import torch_pitchasr as pa
    from torch_pitchasr.data.noises import load_noises
    from torch_pitchasr.data.shards import choose_device
    from torch_pitchasr.evaluation.protocol import SNRS
    from torch_pitchasr.evaluation.tables import accuracy_table
    from torch_pitchasr.io.outputs import check_suffix

    printed, corpus = str(out) == "-", reading.corpus(inputs)
    if out is not None and not printed:
        check_suffix(out, ())
        options.check_writable(out / "results.json", [*corpus.files, *listening.texts])
    if snr and noise is None:
        raise ValueError("--snr needs --noise")
    recognizer = listening.load().to(choose_device(device))
    noises = None if noise is None else load_noises(noise, recognizer.sample_rate)
    failures: list[str] = []
    clips = options.read_clips(corpus, recognizer.sample_rate, reading, failures)
    results = pa.evaluate(recognizer, clips, noises, snr or SNRS, seed)
    if printed:
        results.save("-")
    else:
        Console(width=max(100, Console().width)).print(accuracy_table(results))
    if out is not None and not printed:
        results.save(out / "results.json")
        pa.evaluation.plot_accuracy({recognizer.frontend.name: results}, out / "accuracy.png")
    options.finish(failures)
