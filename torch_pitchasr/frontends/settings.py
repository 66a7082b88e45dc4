"""Settings come from users and from files, so their names and types are checked."""

import dataclasses
import math
import numbers
import types
import typing
from collections.abc import Sequence
from typing import Any, TypeVar

T = TypeVar("T")

_POSITIVE = ("sample_rate", "n_mels", "n_channels", "n_poles", "width_ms", "noise_context")
_NOT_NEGATIVE = ("deltas", "sift_ms", "guard", "attenuation", "strength")


def checked_settings(kind: type[T], owner: str, values: dict[str, Any]) -> T:
    """The dataclass ``kind`` of these values, with numbers as plain ones that JSON can hold."""
    hints = {field.name: field.type for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    plain = {}
    for name, value in values.items():
        if name not in hints:
            raise ValueError(f"{owner} has no setting {name!r}; it has {', '.join(sorted(hints))}")
        plain[name] = value = value.tolist() if hasattr(value, "tolist") else value
        wanted = getattr(hints[name], "__name__", str(hints[name]).replace("collections.abc.", ""))
        if not _fits(value, hints[name]):
            raise ValueError(f"{owner}'s {name} must be {wanted}, not {value!r}")
        if (name in _POSITIVE and value <= 0) or (name in _NOT_NEGATIVE and value < 0):
            raise ValueError(f"{owner}'s {name} cannot be {value}")
    channels = plain.get(
        "n_mels", plain.get("n_channels", getattr(kind, "n_mels", getattr(kind, "n_channels", 0)))
    )
    for name, value in plain.items():
        if isinstance(value, list | tuple) and len(value) != channels:
            raise ValueError(f"{owner}'s {name} takes one value or {channels}, not {len(value)}")
    return kind(**plain)


def _fits(value: Any, hint: Any) -> bool:
    if isinstance(hint, types.UnionType):
        return any(_fits(value, option) for option in typing.get_args(hint))
    if typing.get_origin(hint) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, float) for item in value)
    if hint is float:
        return (
            isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
        )
    return type(value) is hint
