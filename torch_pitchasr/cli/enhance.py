from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Context, Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def enhance(
    context: Context,
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[Path, Option(help="The output folder; for one input, also an audio file or -.")],
    strength: Annotated[float, Option(min=0, max=10, help="0 changes nothing.")] = 1.0,
    attenuation: Annotated[
        float | None,
        Option(min=0, help="The most dB taken off. 40 suits listeners. [default: for recognisers]"),
    ] = None,
    keep_channels: Annotated[
        bool, Option("--keep-channels", help="Instead of their mean.")
    ] = False,
    container: Annotated[str | None, Option(help="Such as wav. [default: each input's]")] = None,
    weights: options.Weights = None,
    format: Annotated[
        Literal["audio", "parquet"], Option(help="A file each, or shards.")
    ] = "audio",
    reference: Annotated[
        list[Path] | None,
        Option(help="Clean audio with the same ids, to score PESQ and STOI against."),
    ] = None,
) -> None:
    """Remove the noise from each input, keeping its container, bit depth, rate and length."""
    import torch_pitchasr as pa
    from torch_pitchasr.corpus.waveforms import audio_engine, enhancer_for, joined, written_files
    from torch_pitchasr.dsp.packaged import LATEST
    from torch_pitchasr.evaluation.listening import QualityReport
    from torch_pitchasr.io.atomic import write_bytes
    from torch_pitchasr.io.encoding import WRITTEN_SUFFIXES, audio_bytes, container_suffix
    from torch_pitchasr.io.weights import kind_of

    quality = QualityReport(reading.utterances(reference), reading) if reference else None
    corpus = reading.corpus(inputs)
    changes = options.given(attenuation=attenuation)
    changes |= {"strength": strength} if options.is_stated(context, "strength") else {}
    chosen: Any = weights or LATEST
    if kind_of(chosen):  # What is given here counts, also where it is the default.
        chosen, changes = enhancer_for(16000, chosen, changes), {}
    if not options.is_one_file(out, WRITTEN_SUFFIXES):
        report = pa.enhance(
            corpus,
            out,
            reading=reading,
            running=running,
            keep_channels=keep_channels,
            container=container,
            weights=chosen,
            format=format,
            **changes,
        )
        if quality is not None and options.leads():
            quality.add("enhanced", written_files(out))
            quality.publish(out)
        options.finish_folder(
            report._replace(failures=report.failures + (quality.failures if quality else [])), out
        )
        return
    if corpus.has_several or reference or format == "parquet":
        raise ValueError(f"{out}: several inputs, Parquet or --reference need a folder, not a file")
    suffix = out.suffix or container_suffix(container or None)
    options.check_writable(out, corpus.files, single_process=True)
    engine = audio_engine(
        lambda rate: enhancer_for(rate, chosen, changes), {}, reading, running, keep_channels
    )
    for _, blocks in engine.run_share(corpus):
        write_bytes(out, audio_bytes(*joined(blocks)._replace(suffix=suffix or blocks[0].suffix)))
    options.finish(engine.failures)
