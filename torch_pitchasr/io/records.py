"""One record of a manifest as an utterance. A field that looks like a time is used or refused."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path

from torch_pitchasr.io.utterances import Utterance, locate, seconds

# The names that each field goes by, the preferred one first.
FIELDS = {
    "path": "path audio_filepath audio_path audio wav wav_filename "
    "file filepath file_path filename file_name",
    "id": "id utt_id utterance_id utt key",
    "text": "text transcript transcription words sentence wrd normalized_text txt",
    "speaker": "speaker speaker_id spk_id spk client_id",
}
_ROLES = {
    **dict.fromkeys(("start", "begin", "beg", "onset", "offset", "from", "tmin", "xmin"), "start"),
    **dict.fromkeys(("end", "stop", "finish", "to", "until", "tmax", "xmax"), "end"),
    **dict.fromkeys(("duration", "dur"), "duration"),
    **dict.fromkeys(("channel", "chan", "ch"), "channel"),
}
_UNITS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 0.001),
    **dict.fromkeys(("sample", "samples"), 0.0),
}
_PLACING = re.compile(
    rf"(?:(?:segment|seg|utt|utterance|audio|clip|time|t)_?)?({'|'.join(_ROLES)})"
    rf"(?:_?(?:time|id|index|idx))?_?(?:in_)?({'|'.join(_UNITS)})"
)
_SUSPECT = re.compile(r"(?:^|_)(start|begin|onset|offset|end|stop|channel|timestamps?)(?:_|\d|$)")
_HARMLESS = re.compile(r"date|(^|_)(n|num|count)(_|$)")
_PLACEHOLDER = re.compile(r"^(\{\w+\}|\$\w+)[/\\]")


@functools.lru_cache(maxsize=1024)
def column_name(name: str) -> str:
    return re.sub(r"[\s_()\[\]-]+", "_", name.strip().strip('"').lower()).strip("_")


def field(record: Mapping[str, str], name: str) -> str | None:
    return next((record[alias] for alias in FIELDS[name].split() if alias in record), None)


def _placing(record: Mapping[str, str], place: str) -> dict[str, tuple[str, str]]:
    """For the start, end, duration and channel: the column that gives it, and its unit."""
    found: dict[str, tuple[str, str]] = {}
    matches = {name: _PLACING.fullmatch(name) for name, value in record.items() if value}
    has_onset = any(match and match[1] == "onset" for match in matches.values())
    for name, match in matches.items():
        if match is None:
            if _SUSPECT.search(name) and not _HARMLESS.search(name):
                raise ValueError(
                    f"{place}: {name!r} looks like a time or a channel; call it start or end (in "
                    "seconds) or channel to have it used, or something else to have it ignored"
                )
            continue
        role = "end" if has_onset and match[1] == "offset" else _ROLES[match[1]]
        other, _ = found.setdefault(role, (name, match[2]))
        if role != "duration" and record[other] != record[name]:
            raise ValueError(f"{place}: both {other!r} and {name!r} give the {role}; remove one")
    return found


def _times(record: Mapping[str, str], place: str, comma: bool) -> tuple[float, float | None, bool]:
    """The start and the end, and whether they count samples."""
    placing = {role: given for role, given in _placing(record, place).items() if role != "channel"}
    # A duration alone describes the whole file, often rounded, so it does not cut.
    if placing.keys() <= {"duration"}:
        return 0.0, None, False
    value = {role: seconds(record[name], place, comma) for role, (name, _) in placing.items()}
    unit = {role: _UNITS[unit] for role, (_, unit) in placing.items()}
    start, end = value.get("start", 0.0), value.get("end")
    # SpeechBrain counts samples, beside a duration in seconds. Equal ends mean the whole file.
    whole_stop = placing.get("end") == ("stop", "") and record["stop"].isdecimal()
    if whole_stop and "duration" in value:
        span = value["end"] - start
        if span == 0 or span > 100 * value["duration"]:
            return start, end if span else None, True
    used = [role for role in ("start", "duration" if end is None else "end") if role in value]
    if len({unit[role] == 0 for role in used}) > 1:
        raise ValueError(f"{place}: give both times in samples, or neither")
    value = {role: value[role] * (unit[role] or 1) for role in used}
    start = value.get("start", 0.0)
    end = start + value["duration"] if "duration" in value else value.get("end")
    return start, end, unit[used[0]] == 0


def utterance_of(
    record: dict[str, str], manifest: Path, place: str, comma: bool = False
) -> Utterance:
    path, text = field(record, "path"), field(record, "text")
    if not path:
        raise ValueError(f"{place}: no audio path (a field called path, audio, wav or file)")
    channel = record.get(_placing(record, place).get("channel", ("", ""))[0], "")
    if channel and not re.fullmatch(r"[0-9]{1,4}( [0-9]{1,4})*", channel):
        raise ValueError(f"{place}: the channel {channel!r} is not a number, counted from 0")
    channels = tuple(map(int, channel.split()))
    start, end, in_samples = _times(record, place, comma)
    # Common Voice keeps its audio in clips/, and SpeechBrain leaves the corpus's folder open.
    roots = manifest.parent / "clips", *manifest.absolute().parents[1:2]
    source = locate(path, manifest, *roots)
    if (
        _PLACEHOLDER.match(path)
        and (meant := locate(_PLACEHOLDER.sub("", path), manifest, *roots)).exists()
    ):
        source = meant
    return Utterance(
        source,
        field(record, "id") or "",
        None,
        field(record, "speaker") or "",
        start,
        end,
        channels[0] if len(channels) == 1 else channels or None,
        record,
        in_samples,
        listed_in=(manifest,),
    ).with_script(text)
