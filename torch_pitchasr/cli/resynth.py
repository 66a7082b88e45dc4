from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from torch_pitchasr.cli import options

if TYPE_CHECKING:
    from torch_pitchasr.corpus.engine import Running
    from torch_pitchasr.corpus.reading import Reading


@options.with_groups
def resynth(
    inputs: options.Inputs,
    reading: "Reading",
    running: "Running",
    out: Annotated[Path, Option(help="Gets a folder of audio for each vocoder, and the scores.")],
    vocoder: Annotated[
        list[str] | None, Option(help="melcep, adaptive or harmonic; repeatable. [default: all]")
    ] = None,
    settings: options.Settings = None,
    pitch: Annotated[float, Option(min=0.1, max=10, help="Multiplies F0.")] = 1.0,
    speed: Annotated[float, Option(min=0.1, max=10, help="Other than 1, nothing is scored.")] = 1.0,
    by: Annotated[list[str] | None, Option(help="Also report by this manifest column.")] = None,
    score: Annotated[bool, Option(help="Compute PESQ and STOI.")] = True,
) -> None:
    """Resynthesise each input with the vocoders, and score the result."""
    from torch_pitchasr.corpus.waveforms import resynthesize, vocoder_for, written_files
    from torch_pitchasr.evaluation.listening import QualityReport
    from torch_pitchasr.io.outputs import check_suffix
    from torch_pitchasr.vocoders import VOCODERS

    corpus, failures = reading.corpus(inputs), set()
    check_suffix(out, ())
    for name in "scores.json", "scores.png":
        options.check_writable(out if str(out) == "-" else out / name, corpus.files, streamed=False)
    names, changes = vocoder or list(VOCODERS), options.parse_settings(settings)
    for name in names:
        vocoder_for(name, 16000, changes)  # A mistake in the last should not wait for the first.
    quality = QualityReport(list(corpus), reading, by or ()) if score and speed == 1 else None
    for name in names:
        report = resynthesize(
            corpus,
            out / name,
            name,
            changes,
            pitch=pitch,
            speed=speed,
            reading=reading,
            running=running,
        )
        failures |= set(report.failures)
        if quality is not None and options.leads():
            quality.add(name, written_files(out / name))
    if quality is not None and options.leads():
        quality.publish(out)
    options.finish([*failures, *(quality.failures if quality else ())])
