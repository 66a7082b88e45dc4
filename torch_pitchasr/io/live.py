"""Audio while it is being made: from a pipe of WAV or of raw samples, or from a microphone."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import soundfile

from torch_pitchasr.io.audio import RawFormat

_CHUNK_SECONDS = 0.02
_MOST_HEADER_BYTES, _MOST_CHANNELS = 1 << 20, 256
_PCM, _FLOAT, _A_LAW, _MU_LAW, _EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
_SUBTYPES = {
    **{(_PCM, 8): "PCM_U8", (_PCM, 16): "PCM_16", (_PCM, 24): "PCM_24", (_PCM, 32): "PCM_32"},
    **{(_FLOAT, 32): "FLOAT", (_FLOAT, 64): "DOUBLE", (_A_LAW, 8): "ALAW", (_MU_LAW, 8): "ULAW"},
}


class LiveAudio(NamedTuple):
    sample_rate: int
    chunks: Iterator[np.ndarray]
    """Each is ``(samples,)``."""


class _Layout(NamedTuple):
    sample_rate: int
    channels: int = 1
    bits: int = 16
    subtype: str = "PCM_16"
    endian: str = "little"


def from_pipe(pipe: BinaryIO, name: str, raw: RawFormat | None, channel: int | None) -> LiveAudio:
    """A WAV's stated length is ignored, since a recorder cannot know it."""
    head = pipe.read(12)
    if head[:4] in (b"RIFF", b"RF64") and head[8:] == b"WAVE":
        layout, head = _wav_layout(pipe, name), b""
    elif raw is not None:
        layout = _Layout(raw.sample_rate, raw.channels, endian=raw.byte_order)
    else:
        problem = "not WAV; for raw 16-bit samples give --raw-rate" if head else "it is empty"
        raise ValueError(f"{name}: {problem}")
    _check_channel(name, channel, layout.channels)
    return LiveAudio(layout.sample_rate, _chunks(pipe, head, layout, channel))


def _wav_layout(pipe: BinaryIO, name: str) -> _Layout:
    layout, left = None, _MOST_HEADER_BYTES
    while len(header := pipe.read(8)) == 8 and header[:4] != b"data":
        size = int.from_bytes(header[4:], "little")
        if (left := left - 8 - size) < 0:
            break
        content = pipe.read(size + size % 2)
        if header[:4] == b"fmt " and len(content) >= 16:
            kind, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", content)
            kind = int.from_bytes(content[24:26], "little") if kind == _EXTENSIBLE else kind
            if (kind, bits) not in _SUBTYPES or not 0 < channels <= _MOST_CHANNELS:
                raise ValueError(f"{name}: live WAV is PCM, float, A-law or µ-law")
            layout = _Layout(rate, channels, bits, _SUBTYPES[kind, bits])
    if layout is None or header[:4] != b"data" or not 0 < layout.sample_rate <= 768_000:
        raise ValueError(f"{name}: the WAV header is damaged, or ends before its samples")
    return layout


def _chunks(
    pipe: BinaryIO, held: bytes, layout: _Layout, channel: int | None
) -> Iterator[np.ndarray]:
    rate, channels, bits, subtype, endian = layout
    frame = channels * bits // 8
    while fresh := pipe.read(frame * max(1, round(_CHUNK_SECONDS * rate))):
        held += fresh
        whole = len(held) // frame * frame
        about = {"samplerate": rate, "channels": channels, "subtype": subtype, "endian": endian}
        content, held = io.BytesIO(held[:whole]), held[whole:]
        if whole:
            samples, _ = soundfile.read(
                content, dtype="float32", always_2d=True, format="RAW", **about
            )
            yield samples.mean(1) if channel is None else samples[:, channel]


def from_microphone(device: str | None, channel: int | None) -> LiveAudio:
    """``device`` is a number or part of a name. It records at its own rate."""
    try:
        import sounddevice
    except (ModuleNotFoundError, OSError) as error:
        raise ModuleNotFoundError(
            f"a microphone needs this package's microphone extra, or pip install sounddevice, "
            f"and on Linux the PortAudio library ({error})"
        ) from error
    chosen = int(device) if device and device.isdecimal() else device
    name = f"the microphone {device or ''}".strip()
    try:
        about = sounddevice.query_devices(chosen, "input")
    except (ValueError, sounddevice.PortAudioError) as error:
        raise ValueError(f"{name}: {error}; `python -m sounddevice` lists them") from error
    _check_channel(name, channel, about["max_input_channels"])
    rate, taken = round(about["default_samplerate"]), channel or 0

    def chunks() -> Iterator[np.ndarray]:
        try:
            # The long buffer holds what arrives while a phrase is being decoded.
            with sounddevice.InputStream(rate, 0, chosen, taken + 1, "float32", 1.0) as stream:
                while True:
                    yield stream.read(round(_CHUNK_SECONDS * rate))[0][:, taken]
        except sounddevice.PortAudioError as error:
            raise ValueError(f"{name}: {error}") from error

    return LiveAudio(rate, chunks())


def _check_channel(name: str, channel: int | None, channels: int) -> None:
    if channel is not None and channel >= channels:
        raise ValueError(f"{name}: there is no channel {channel} among its {channels}")
