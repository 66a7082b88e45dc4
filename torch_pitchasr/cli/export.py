from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options


def export(
    name: Annotated[str, Argument(help="pitch, enhancer, or the name of a front end.")],
    out: Annotated[Path, Option(help="The .onnx file to write.")],
    sample_rate: options.SampleRate = 16000,
    settings: options.Settings = None,
) -> None:
    """Write a module as ONNX, for a waveform of any length."""
    import torch_pitchasr as pa

    options.check_writable(out, streamed=False)
    changes = options.parse_settings(settings)
    if name not in (known := ("pitch", "enhancer", *pa.list_frontends())):
        raise ValueError(f"nothing is called {name!r}; choose from {', '.join(known)}")
    try:
        if name == "pitch":
            module = pa.pitch_tracker(sample_rate=sample_rate, **changes)
        elif name == "enhancer":
            module = pa.Enhancer(sample_rate, **changes)  # type: ignore[assignment]
        else:
            module = pa.frontend(name, sample_rate, **changes)  # type: ignore[assignment]
    except TypeError as error:
        raise ValueError(f"{name} does not take these settings ({error})") from error
    pa.export_onnx(module, out)
    print(f"saved {out}")
