from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading

_OF_THEIR_MODELS = ("noise", "snr", "language")
_OF_OUR_MODELS = (
    *("level", "per_channel", "plot", "model", "words", "grammar", "pronunciations"),
    *("reject", "spot", "threshold", "settings"),
)


@options.with_groups
def tune(
    context: Context,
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
    steps: Annotated[int, Option(min=1, help="Updates. With --for the default is 400.")] = 150,
    for_model: Annotated[
        str | None,
        Option(
            "--for",
            metavar="MODEL",
            help="Tune a front end instead, for this Hugging Face Whisper or CTC model.",
        ),
    ] = None,
    noise: Annotated[
        Path | None,
        Option(help="With --for: a file or folder. The inputs are then clean, and need no text."),
    ] = None,
    snr: Annotated[
        tuple[float, float], Option(help="With --noise: the least and the greatest, in dB.")
    ] = (-5.0, 15.0),
    language: Annotated[str | None, Option(help="With --for Whisper: a code such as en.")] = None,
    plot: Annotated[
        Path | None, Option(help="Of the settings. [default: beside the model]")
    ] = None,
    checkpoints: options.Checkpoints = None,
    device: options.Device = "auto",
) -> None:
    """Fit our model, or a front end for yours, to your own microphone, noise and speakers."""
    import numpy as np

    import torch_pitchasr as pa
    from torch_pitchasr.data.shards import choose_device

    unused = _OF_OUR_MODELS if for_model else _OF_THEIR_MODELS
    if stray := next((name for name in unused if options.is_stated(context, name)), None):
        raise ValueError(
            f"--{stray.replace('_', '-')} {'does not go with' if for_model else 'needs'} --for"
        )
    if for_model:
        corpus, held_out = reading.corpus(inputs), reading.corpus(dev or ())
        options.check_writable(
            out, [*corpus.files, *held_out.files, noise], False, single_process=True
        )
        front = pa.tune_for(
            for_model,
            corpus,
            noise,
            front=context.params["frontend"],
            snrs=snr,
            language=language,
            dev=held_out if dev else None,
            reading=reading,
            device=device,
            checkpoint_dir=checkpoints,
            progress=options.shows_progress(),
            **options.given(steps=options.stated(context, "steps")),
        )
        pa.save(front, out)
        print(f"{front.tuning}\nsaved {out}")
        return options.finish(front.tuning.failures)
    plot = plot or out.with_name(f"{out.name.removesuffix('.safetensors')}.png")
    if plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{plot}: pictures are written as .png, .svg or .pdf")
    corpus, held_out = reading.corpus(inputs), reading.corpus(dev or ())
    for path in out, plot:
        options.check_writable(
            path, [*corpus.files, *held_out.files, *listening.texts], streamed=False
        )
    before, failures = listening.load(), list[str]()
    clips = options.read_clips(corpus, before.sample_rate, reading, failures)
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
