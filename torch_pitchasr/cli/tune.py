from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def tune(
    inputs: options.Inputs,
    reading: "Reading",
    listening: options.Listening,
    out: Annotated[Path, Option(help="The tuned model file to write.")],
    level: Annotated[
        Literal["auto", "thresholds", "channel", "model"],
        Option(help="Each adds to the one before. auto takes what the data supports."),
    ] = "auto",
    dev: Annotated[
        list[Path] | None,
        Option(help="Speech to hold out. [default: a fifth of the input's speakers]"),
    ] = None,
    per_channel: Annotated[bool, Option("--per-channel", help="Values for each channel.")] = False,
    steps: Annotated[int, Option(min=1, help="Updates, on 20 s of audio each.")] = 150,
    plot: Annotated[
        Path | None, Option(help="Of the settings. [default: beside the model]")
    ] = None,
    checkpoints: options.Checkpoints = None,
    device: options.Device = "auto",
) -> None:
    """Fit a model to your own microphone, noise and speakers, from transcribed speech."""
    import numpy as np

    import torch_pitchasr as pa
    from torch_pitchasr.data.shards import choose_device

    plot = plot or out.with_name(f"{out.name.removesuffix('.safetensors')}.png")
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{plot}: pictures are written as .png, .svg or .pdf")
    utterances, held_out = reading.utterances(inputs), reading.utterances(dev or ())
    for path in out, plot:
        options.check_writable(path, utterances + held_out, listening.texts, streamed=False)
    before, failures = listening.load(), list[str]()
    clips = options.read_clips(utterances, before.sample_rate, reading, failures)
    held = options.read_clips(held_out, before.sample_rate, reading, failures) if dev else None
    after = pa.tune(
        before,
        clips,
        per_channel=per_channel,
        steps=steps,
        level=level,
        dev=held,
        device=choose_device(device),
        checkpoint_dir=checkpoints,
        progress=options.shows_progress(),
    )
    if options.leads():
        report = after.tuning
        after.save(out)
        report.plot(plot)
        print(f"level: {report.level}, step {report.step} kept")
        for name, values in report.settings.items():
            first, last = (np.array2string(np.array(value, float), 200, 2) for value in values)
            print(f"{name}: {first} -> {last}")
        print(f"dev accuracy on {report.held_out} utterances: {report.before} -> {report.after}")
        print(
            f"gain: {report.gain}{', within chance' * report.within_chance}\nsaved {out} and {plot}"
        )
    options.finish(failures)
