from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options


def mix(
    speech: Annotated[Path, Argument(help="An audio file.")],
    noise: Annotated[Path, Argument(help="An audio file, repeated if it is too short.")],
    out: Annotated[Path, Option(help="The audio file to write, or -.")],
    snr: Annotated[float, Option(help="Active speech level over noise power, in dB.")] = 5.0,
    seed: options.Seed = 0,
) -> None:
    """Add noise to speech at an SNR measured as in ITU-T P.56."""
    import torch_pitchasr as pa
    from torch_pitchasr.io.encoding import save_audio

    clean, rate = pa.load_audio(speech)
    background, _ = pa.load_audio(noise, rate)
    options.check_writable(out, [speech, noise])
    try:
        mixture = pa.mix(clean, background, snr, rate, seed)
    except ValueError as error:
        raise ValueError(f"{speech} with {noise}: {error}") from error
    save_audio(out, mixture, rate)
