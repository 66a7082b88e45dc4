"""Model files: safetensors with versioned JSON settings and a checksum. Nothing is unpickled."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch_pitchasr.io.atomic import write_bytes

FORMAT_VERSION = 3
"""Version 2 has no settings among its tensors. Version 1 also names no generation of weights, and
keeps some tensors under older names.
"""
BUILD_ERRORS = (
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    IndexError,
    ArithmeticError,
    RuntimeError,
)
"""What settings that are wrong in a file may raise."""
_FEW = 16
"""Values. So few are settings, which are compared in the precision that they come in."""
_KEY = "torch_pitchasr"


def checksum(tensors: dict[str, Tensor], settings: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].cpu().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _compact(tensor: Tensor) -> Tensor:
    """Half precision where that loses nothing, as with the packaged networks."""
    halved = tensor.half() if tensor.is_floating_point() and tensor.numel() > _FEW else tensor
    return halved if halved.to(tensor.dtype).equal(tensor) else tensor


def save_weights(
    path: str | Path, kind: str, tensors: dict[str, Tensor], settings: dict[str, Any]
) -> None:
    tensors = {
        name: _compact(tensor.detach().cpu().contiguous().clone())
        for name, tensor in tensors.items()
    }
    header = {"kind": kind, "version": FORMAT_VERSION, "settings": settings}
    header["sha256"] = checksum(tensors, settings)
    write_bytes(path, safetensors.torch.save(tensors, {_KEY: json.dumps(header)}))


def kind_of(path: str | Path) -> str | None:
    """What a model file holds. None for any other file."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            return json.loads(file.metadata()[_KEY])["kind"]
    except (safetensors.SafetensorError, OSError, ValueError, KeyError, TypeError):
        return None


def load_weights(path: str | Path, *kinds: str) -> tuple[dict[str, Tensor], dict[str, Any], int]:
    """The tensors, settings and format version of a file of one of these ``kinds``."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such model file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
        header = json.loads(metadata.get(_KEY, "{}"))
    except (safetensors.SafetensorError, ValueError) as error:
        raise ValueError(f"{path}: damaged, or not a model file ({error})") from error
    if not isinstance(header, dict) or header.get("kind") not in kinds:
        held = f"; its kind is {kind!r}" if (kind := kind_of(path)) else ""
        raise ValueError(f"{path}: not a torch_pitchasr {' or '.join(kinds)} file{held}")
    if header.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path}: format version {header.get('version')}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade torch_pitchasr"
        )
    if header.get("sha256") != checksum(tensors, header.get("settings", {})):
        raise ValueError(f"{path}: damaged; its contents do not match their checksum")
    return tensors, header["settings"], header["version"]
