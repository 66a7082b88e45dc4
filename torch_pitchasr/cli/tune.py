from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def tune(
    inputs: options.Inputs,
    reading: "Reading",
    out: Annotated[Path, Option(help="The tuned model file to write.")],
    model: options.Model = None,
    frontend: options.OtherFrontend = None,
    settings: options.Settings = None,
    dev: Annotated[
        list[Path] | None,
        Option(help="Speech to measure on. [default: a fifth of the input's speakers]"),
    ] = None,
    per_channel: Annotated[bool, Option("--per-channel", help="Values for each channel.")] = False,
    steps: Annotated[int, Option(min=1, help="Updates, on 20 s of audio each.")] = 150,
    checkpoints: options.Checkpoints = None,
    device: options.Device = "auto",
) -> None:
    """Fit a model's mask and VAD thresholds to your own noisy, transcribed speech."""
    import numpy as np

    import torch_pitchasr as pa
    from torch_pitchasr.data.clips import hold_out
    from torch_pitchasr.data.shards import choose_device

    options.check_writable(out)
    before, place = options.load_recognizer(model, frontend, settings), choose_device(device)
    failures: list[str] = []
    clips = options.read_clips(inputs, before.sample_rate, reading, failures)
    clips, held = (
        (clips, options.read_clips(dev, before.sample_rate, reading, failures))
        if dev
        else hold_out(clips)
    )
    baseline = pa.evaluate(before.to(place), held)
    after = pa.tune(
        before,
        clips,
        per_channel=per_channel,
        steps=steps,
        device=place,
        checkpoint_dir=checkpoints,
        progress=options.shows_progress(),
    )
    if options.leads():
        after.save(out)
        old, new = before.frontend.describe(), after.frontend.describe()
        for name in before.with_frontend(learnable=True).frontend.tunables():
            values = (np.array2string(np.array(s[name], float), 200, 2) for s in (old, new))
            print(f"{name}: {' -> '.join(values)}")
        tuned = pa.evaluate(after, held)
        print(
            f"dev accuracy on {len(held)} utterances: {baseline.accuracy()} -> {tuned.accuracy()}"
        )
        print(f"gain: {tuned.gain_over(baseline)}\nsaved {out}")
    options.finish(failures)
