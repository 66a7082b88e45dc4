from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def enhance(
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[Path, Option(help="The output folder, or a .wav or .flac for a single input.")],
    strength: Annotated[float, Option(min=0, max=10, help="0 changes nothing.")] = 1.0,
    reference: Annotated[
        list[Path] | None,
        Option(help="Clean audio with the same ids, to score PESQ and STOI against."),
    ] = None,
) -> None:
    """Remove the noise from each input, keeping its rate and length."""
    import tempfile

    import torch_pitchasr as pa
    from torch_pitchasr.corpus.waveforms import written_files
    from torch_pitchasr.evaluation.listening import QualityReport
    from torch_pitchasr.io.audio import save_audio

    quality = QualityReport(reading.utterances(reference), reading) if reference else None
    utterances = reading.utterances(inputs)
    if out.suffix.lower() not in (".wav", ".flac"):
        report = pa.enhance(utterances, out, strength=strength, reading=reading, running=running)
        if quality is not None and options.leads():
            quality.add("enhanced", written_files(out))
            quality.publish(out)
        options.finish_folder(
            report._replace(failures=report.failures + (quality.failures if quality else [])), out
        )
        return
    if len(utterances) > 1 or reference:
        raise ValueError(f"{out}: several inputs, or --reference, need a folder and not a file")
    if Path(utterances[0].source).resolve() == out.resolve():
        raise ValueError(f"{out}: the output would replace the input")
    with tempfile.TemporaryDirectory() as folder:
        report = pa.enhance(utterances, folder, strength=strength, reading=reading, running=running)
        for path in written_files(Path(folder)).values():
            save_audio(out, *pa.load_audio(path))
    options.finish(report.failures)
