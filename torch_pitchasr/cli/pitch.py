from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def pitch(
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[Path | None, Option(help="Write to this folder instead of printing.")] = None,
    tracker: Annotated[Literal["neural", "comb"], Option(help="comb has no weights.")] = "neural",
    f_min: Annotated[float | None, Option(help="The lowest F0 sought. [default: 50]")] = None,
    f_max: Annotated[
        float | None, Option(help="The highest. [default: 800, or 500 for comb]")
    ] = None,
    sample_rate: options.SampleRate = 8000,
    format: options.Format = "npz",
) -> None:
    """Track the pitch of each input. It prints id, seconds, F0 (0 if unvoiced) and voicing."""
    import torch_pitchasr as pa
    from torch_pitchasr.corpus.extraction import framed_engine, join_blocks
    from torch_pitchasr.data.shards import own_share

    search = {name: hz for name, hz in (("f_min", f_min), ("f_max", f_max)) if hz is not None}
    module = pa.pitch_tracker(tracker, sample_rate, **search)
    if out is not None:
        options.finish_folder(
            pa.extract(inputs, module, out, format=format, reading=reading, running=running), out
        )
        return
    engine = framed_engine(module, (), reading, running)
    for group in engine.run(own_share(reading.utterances(inputs))):
        for utterance, blocks in group:
            track = join_blocks(blocks)
            rows = zip(
                module.framing.times(len(track["f0"])).tolist(),
                track["f0"],
                track["voicing"],
                strict=True,
            )
            print("\n".join(f"{utterance.id}\t{t:.3f}\t{f0:.2f}\t{p:.3f}" for t, f0, p in rows))
    options.finish(engine.failures)
