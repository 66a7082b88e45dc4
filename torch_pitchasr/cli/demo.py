from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from torch_pitchasr.cli import options

CLIPS = Path(__file__).parents[1] / "assets"
COMMAND = "please turn on the kitchen lights"
_RATE = 16000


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
    """Recognise a spoken command in noise, and digits with and without the mask."""
    import torch

    import torch_pitchasr as pa
    from torch_pitchasr.corpus.reading import read_file
    from torch_pitchasr.data.augment import shape_spectrum, tilt
    from torch_pitchasr.evaluation.plots import analysis_figure, save_figure

    def in_noise(path: Path, rate: int) -> torch.Tensor:
        if not (speech := read_file(path, pa.nn.Framing(rate))).any():
            raise ValueError(f"{path}: the audio is digital silence")
        white = torch.randn(20 * rate, generator=torch.Generator().manual_seed(0))
        background = (
            pa.load_audio(noise, rate)[0] if noise else shape_spectrum(white, tilt(rate, -3))
        )
        return pa.mix(speech, background, snr, rate, seed)[None]

    setting = f"in {noise.name if noise else 'pink noise'} at {snr:g} dB"
    with torch.no_grad():
        shown = [] if file else [_command(in_noise, setting)]
        for path in [file] if file else sorted(CLIPS.glob("synthetic_*.flac")):
            shown.append(_digits(path, file is None, in_noise, setting))
    save_figure(analysis_figure(*shown[0]), out)
    print(f"saved {out}")


def _row(label: str, words: Any) -> None:
    print(f"  {label:<14}{' '.join(words) or '(nothing)'}")


def _command(in_noise: Callable[[Path, int], Any], setting: str) -> tuple[Any, ...]:
    import torch_pitchasr as pa

    recognizer, title = pa.Recognizer.english(grammar=CLIPS / "home.jsgf"), f"A command {setting}"
    analysis = recognizer.frontend.analyze(in_noise(CLIPS / "voice_command.flac", _RATE))
    (words,) = recognizer.decode(analysis.output)
    print(f"{title}, by a synthetic voice (flite slt)")
    _row("said", COMMAND.split())
    _row("heard", (word.word for word in words))
    for tag in dict.fromkeys(tag for word in words for tag in word.tags):
        _row(f"  {tag}", (f"{w.word} ({w.confidence:.2f})" for w in words if tag in w.tags))
    other = in_noise(min(CLIPS.glob("synthetic_*.flac")), _RATE)
    _row("other speech", recognizer.transcribe(other)[0])
    return analysis, recognizer.frontend.framing, {"heard": words}, title


def _digits(
    path: Path, packaged: bool, in_noise: Callable[[Path, int], Any], setting: str
) -> tuple[Any, ...]:
    import torch_pitchasr as pa

    recognizer = pa.Recognizer.load()
    noisy = in_noise(path, recognizer.sample_rate)
    analysis = recognizer.frontend.analyze(noisy)
    heard = {
        "without mask": recognizer.with_frontend("mfcc").recognize(noisy)[0],
        "with mask": recognizer.decode(analysis.output)[0],
    }
    name = f"Synthetic voice (flite {path.stem.split('_')[1]})" if packaged else path.name
    print(title := f"{name} {setting}")
    if packaged:
        _row("spoken", path.stem.split("_")[2].split("-"))
    else:
        _row(
            "before noise", recognizer.transcribe(pa.load_audio(path, recognizer.sample_rate)[0])[0]
        )
    for label, words in heard.items():
        _row(label, (word.word for word in words))
    return analysis, recognizer.frontend.framing, heard, title
