from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from torch_pitchasr.cli import options


def export(
    context: Context,
    name: Annotated[str, Argument(help="pitch, enhancer, detector, a front end, or a saved file.")],
    out: Annotated[Path, Option(help="The .onnx file to write.")],
    sample_rate: options.SampleRate = 16000,
    settings: options.Settings = None,
    streaming: Annotated[
        bool, Option("--streaming", help="One causal step, with the state as inputs and outputs.")
    ] = False,
    hops: Annotated[int, Option(min=1, max=200, help="Of 10 ms each, in such a step.")] = 2,
) -> None:
    """Write a module as ONNX, for a waveform of any length or for a stream."""
    import torch_pitchasr as pa
    from torch_pitchasr.io.modules import read_module

    options.check_writable(out, [Path(name)], streamed=False)
    changes = ({"causal": True} if streaming else {}) | options.parse_settings(settings)
    known = "pitch", "enhancer", "detector", *pa.list_frontends()
    if name not in known and not Path(name).is_file():
        raise ValueError(f"nothing is called {name!r}; choose from {', '.join(known)}, or a file")
    try:
        if name in known:
            module = _named(name, sample_rate, changes)
        else:
            module = _changed(read_module(name), changes)
            options.check_rate(name, module, options.stated(context, "sample_rate"))
    except TypeError as error:
        raise ValueError(f"{name} does not take these settings ({error})") from error
    pa.export_onnx(module, out, step_hops=hops if streaming else None)
    print(f"saved {out}")


def _named(name: str, sample_rate: int, changes: dict[str, Any]) -> Any:
    import torch_pitchasr as pa

    if name == "pitch":
        return pa.pitch_tracker(sample_rate=sample_rate, **changes)
    if name == "enhancer":
        return pa.Enhancer(sample_rate, **changes)
    if name == "detector":
        return pa.SpeechDetector(sample_rate, **changes)
    return pa.frontend(name, sample_rate, **changes)


def _changed(module: Any, changes: dict[str, Any]) -> Any:
    from torch_pitchasr.frontends import Frontend
    from torch_pitchasr.frontends.copies import changed

    if isinstance(module, Frontend):
        return changed(module, None, changes)
    for setting, value in changes.items():
        if setting not in module.arguments():
            raise TypeError(f"it has no {setting!r}")
        setattr(module, setting, value)
    return module
