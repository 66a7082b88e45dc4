from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from torch_pitchasr.cli import options
from torch_pitchasr.cli.arrays import write_arrays

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def pitch(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[
        Path | None, Option(help="A folder, or one .csv, .tsv, .npz, .ark, .htk or .PitchTier.")
    ] = None,
    tracker: Annotated[Literal["neural", "comb"], Option(help="comb has no weights.")] = "neural",
    f_min: Annotated[float | None, Option(help="The lowest F0 sought. [default: 50]")] = None,
    f_max: Annotated[
        float | None, Option(help="The highest, up to 2000. [default: 800, or 500 for comb]")
    ] = None,
    sample_rate: options.SampleRate = 8000,
    format: Annotated[
        Literal["npz", "kaldi", "htk", "parquet", "pitchtier"], Option(help="Of the output files.")
    ] = "npz",
    weights: options.Weights = None,
) -> None:
    """Track the pitch of each input. It prints id, seconds, F0 (0 if unvoiced) and voicing."""
    import torch_pitchasr as pa
    from torch_pitchasr.io.modules import read_module
    from torch_pitchasr.io.weights import kind_of

    search = options.given(f_min=f_min, f_max=f_max)
    if weights and kind_of(weights):
        module = read_module(weights, "tracker")
        options.check_rate(weights, module, options.stated(context, "sample_rate"))
        module.reconfigure(**search)
    else:
        chosen = options.given(weights=weights if tracker == "neural" else None)
        module = pa.pitch_tracker(tracker, sample_rate, **search, **chosen)
    write_arrays(inputs, module, out or Path("-"), format if out else "npz", (), reading, running)
