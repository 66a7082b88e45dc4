"""An output folder's manifest.json, which says how its contents were made."""

import json
from pathlib import Path

from torch_pitchasr import __version__, released
from torch_pitchasr.corpus.formats import FORMAT_VERSION
from torch_pitchasr.corpus.journal import Record
from torch_pitchasr.io.atomic import write_text

MANIFEST = "manifest.json"


def read_manifest(folder: Path) -> Record:
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return {name: manifest[name] for name in ("format", "format_version")} | {
            "settings": dict(manifest["settings"])
        }
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / MANIFEST}: damaged, or not written by pitchasr") from error


def write_manifest(folder: Path, format: str, settings: Record) -> None:
    manifest = {"format": format, "format_version": FORMAT_VERSION, "settings": settings}
    text = json.dumps(manifest | {"torch_pitchasr": __version__}, indent=2)
    write_text(folder / MANIFEST, f"{text}\n")


def begun_with(folder: Path) -> str | None:
    """The checksum of the weights that made what a folder holds, if it says."""
    try:
        return read_manifest(folder)["settings"].get("weights")
    except (OSError, ValueError):
        return None


def check_settings(folder: Path, format: str, settings: Record) -> None:
    earlier = read_manifest(folder)
    before = released.recorded_settings(earlier.pop("settings")) | earlier
    now = {"changes": {}, **json.loads(json.dumps(settings))}
    now |= {"format": format, "format_version": FORMAT_VERSION}
    # A setting that the earlier release did not have keeps that release's behaviour by default.
    if changed := [name for name in before if before[name] != now.get(name)]:
        details = ", ".join(f"{n} was {before[n]!r}, is {now.get(n)!r}" for n in changed[:4])
        raise ValueError(
            f"{folder} was written with other settings ({details}); choose another folder"
        )
