from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options

CLIPS = Path(__file__).parents[1] / "assets"


def demo(
    file: Annotated[
        Path | None, Argument(help="Spoken English digits. [default: synthetic clips]")
    ] = None,
    snr: Annotated[float, Option(help="Of the added noise, in dB.")] = 10.0,
    noise: Annotated[
        Path | None, Option(help="A recording. [default: synthetic pink noise]")
    ] = None,
    out: Annotated[Path, Option(help="The picture to write.")] = Path("pitchasr-demo.png"),
    seed: options.Seed = 0,
) -> None:
    """Add noise to spoken digits, and recognise them with and without the mask."""
    import torch

    import torch_pitchasr as pa
    from torch_pitchasr.corpus.reading import read_file
    from torch_pitchasr.data.augment import shape_spectrum, tilt
    from torch_pitchasr.evaluation.plots import analysis_figure, save_figure

    recognizer = pa.Recognizer.load()
    front, rate = recognizer.frontend, recognizer.sample_rate
    if noise is None:
        white = torch.randn(20 * rate, generator=torch.Generator().manual_seed(0))
        background = shape_spectrum(white, tilt(rate, -3))
    else:
        background = pa.load_audio(noise, rate)[0]
    figures = []
    for path in [file] if file else sorted(CLIPS.glob("synthetic_*.flac")):
        speech = read_file(path, front.framing)
        if not speech.any():
            raise ValueError(f"{path}: the audio is digital silence")
        noisy = pa.mix(speech, background, snr, rate, seed)[None]
        with torch.no_grad():
            analysis = front.analyze(noisy)
        heard = {
            "without mask": recognizer.with_frontend("mfcc").recognize(noisy)[0],
            "with mask": recognizer.decode(analysis.output)[0],
        }
        name = path.name if file else f"Synthetic voice (flite {path.stem.split('_')[1]})"
        title = f"{name} in {noise.name if noise else 'pink noise'} at {snr:g} dB"
        print(title)
        if file:
            print(f"  {'before noise':<14}{' '.join(recognizer.transcribe(speech)[0])}")
        else:
            print(f"  {'spoken':<14}{path.stem.split('_')[2].replace('-', ' ')}")
        for label, words in heard.items():
            print(f"  {label:<14}{' '.join(word.word for word in words) or '(nothing)'}")
        figures.append((analysis, front.framing, heard, title))
    save_figure(analysis_figure(*figures[0]), out)
    print(f"saved {out}")
