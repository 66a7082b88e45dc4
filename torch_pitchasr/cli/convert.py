from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from torch_pitchasr.cli import options


def convert(
    models: Annotated[
        list[Path], Argument(help="HTK files such as macros and hmmdefs, or one of ours.")
    ],
    out: Annotated[Path, Option(help="A .safetensors file to import; any other name to export.")],
    frontend: Annotated[str, Option(help="What imported models decode behind.")] = "md-tunnel",
    settings: options.Settings = None,
) -> None:
    """Import HTK models, or export a recogniser's models to HTK."""
    from torch_pitchasr.hmm.phones import PhoneHMM
    from torch_pitchasr.io.htk_models import write_htk_models
    from torch_pitchasr.recognizer import Recognizer

    options.check_writable(out, models)
    if out.suffix == ".safetensors":
        Recognizer.from_htk(models, frontend, **options.parse_settings(settings)).save(out)
    elif len(models) == 1:
        if isinstance(hmm := Recognizer.load(models[0]).hmm, PhoneHMM):
            raise ValueError(f"{models[0]}: only models of whole words are exported")
        write_htk_models(out, hmm)
    else:
        raise ValueError("export takes one model; to import, give --out a .safetensors name")
    if str(out) != "-":
        print(f"saved {out}")
