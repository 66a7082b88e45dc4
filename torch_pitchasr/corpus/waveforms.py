"""A corpus through a module that gives audio back."""

import copy
import dataclasses
import functools
import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr.corpus.engine import Engine, Report, Running
from torch_pitchasr.corpus.extraction import fill, generation_with, provenance
from torch_pitchasr.corpus.folder_settings import begun_with
from torch_pitchasr.corpus.parquet_store import store_for
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import INDEX, Store
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.packaged import LATEST
from torch_pitchasr.dsp.stage import describe
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.io.decoding import has_video
from torch_pitchasr.io.encoding import WRITTEN_SUFFIXES, Audio, container_suffix
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.modules import as_module
from torch_pitchasr.io.parquet import ShardReader
from torch_pitchasr.io.weights import kind_of
from torch_pitchasr.masks.denoiser import ATTENUATION
from torch_pitchasr.pitch import PitchTracker
from torch_pitchasr.vocoders import vocoder

logger = logging.getLogger("torch_pitchasr")

_DEFAULTS = {"strength": 1.0, "attenuation": ATTENUATION}


def enhance(
    inputs: Inputs,
    out: str | Path,
    *,
    strength: float = 1.0,
    reading: Reading | None = None,
    running: Running | None = None,
    attenuation: float = ATTENUATION,
    keep_channels: bool = False,
    container: str | None = None,
    weights: str | Path | Enhancer = LATEST,
    format: str = "audio",
) -> Report:
    """Write each input with its noise removed, in its own container, bit depth, rate and length.

    Running it again completes what is missing. Unreadable inputs are skipped and reported.

    Args:
        keep_channels: Enhance each channel, instead of their mean.
        container: Such as ``wav`` or ``flac``, in place of each input's own.
        weights: A generation, an enhancer, or the file that ``pa.save`` wrote of one. Such an
            enhancer keeps its own strength and attenuation, where those are left at their defaults.
        format: ``audio`` for a file each, or ``parquet`` for shards of such files.
    """
    if format not in ("audio", "parquet"):
        raise ValueError(f"unknown format {format!r}; choose from audio, parquet")
    reading, suffix = reading or Reading(), container_suffix(container)
    given = {"strength": strength, "attenuation": attenuation}
    changes = {name: value for name, value in given.items() if value != _DEFAULTS[name]}
    build = _as_begun(lambda rate, chosen: enhancer_for(rate, chosen, changes), weights, Path(out))
    built: Any = build(16000)
    settings = {"name": "enhance", "strength": strength, "attenuation": built.attenuation}
    settings["changes"] = _unusual(built, strength)
    settings |= {"keep_channels": keep_channels, "container": container}
    settings |= provenance(built, reading)
    store = store_for(Path(out), "wav" if format == "audio" else format, settings, summary=_summary)
    if isinstance(weights, Enhancer):
        reading = dataclasses.replace(
            reading, sample_rate=reading.sample_rate or weights.sample_rate
        )
    engine = audio_engine(build, {}, reading, running, keep_channels)

    def finish(blocks: list[Audio]) -> Audio:
        return joined(blocks)._replace(suffix=suffix or blocks[0].suffix)

    return fill(store, engine, reading.corpus(inputs), finish)


def _summary(audio: Audio) -> dict[str, int]:
    return {"length": audio.samples.shape[-1]}


def enhancer_for(
    rate: int, weights: str | Path | Enhancer, changes: Mapping[str, float]
) -> Enhancer:
    """With these weights, or a copy of this enhancer, at any rate."""
    if not isinstance(weights, nn.Module) and kind_of(weights) is None:
        return Enhancer(rate, weights=weights, **changes)  # type: ignore[arg-type]
    enhancer = copy.deepcopy(as_module(weights, "enhancer"))
    if rate != enhancer.sample_rate:
        enhancer.sample_rate = rate
        if getattr(enhancer.tracker, "sample_rate", None) != rate:
            enhancer.tracker = _tracker_for(enhancer.tracker, enhancer.framing)
    for name, value in changes.items():
        setattr(enhancer, name, value)
    return enhancer


def _tracker_for(tracker: nn.Module, framing: Framing) -> nn.Module:
    if not isinstance(tracker, PitchTracker):
        raise ValueError(f"{type(tracker).__name__} was not made for {framing.sample_rate} Hz")
    tracker.reconfigure(framing=framing)
    return tracker


def _unusual(enhancer: Enhancer, strength: float) -> dict[str, Any]:
    """What tells it from one that only has this strength, an attenuation and its weights."""
    weights = "v1" if enhancer.weights == "v1" else LATEST
    usual = _shape_of(Enhancer(enhancer.sample_rate, strength, weights=weights))
    return {name: value for name, value in _shape_of(enhancer).items() if value != usual[name]}


def _shape_of(enhancer: Enhancer) -> dict[str, Any]:
    arguments, tracker = enhancer.arguments(), describe(enhancer.tracker).get("keywords", {})
    settings = {name: arguments[name] for name in ("strength", "threshold", "slope", "causal")}
    return settings | {"tracker": tracker | {"weights": None, "learnable": None}}


def vocoder_for(name: str, rate: int, settings: Mapping[str, Any]) -> nn.Module:
    """Its ``tracker`` may also be the file that ``pa.save`` wrote of one."""
    if kind_of(settings.get("tracker", "")) is None:
        return vocoder(name, rate, **settings)
    others = {key: value for key, value in settings.items() if key != "tracker"}
    built = vocoder(name, rate, **others)
    built.tracker = _tracker_for(as_module(settings["tracker"], "tracker"), built.tracker.framing)  # type: ignore[assignment]
    return built


def resynthesize(
    inputs: Inputs,
    out: str | Path,
    name: str,
    settings: Mapping[str, Any],
    *,
    pitch: float = 1.0,
    speed: float = 1.0,
    reading: Reading | None = None,
    running: Running | None = None,
) -> Report:
    """As :func:`enhance`, through the vocoder ``name`` with these ``settings``, and to WAV."""
    reading, changes = reading or Reading(), {"pitch": pitch, "speed": speed}
    build = _as_begun(
        lambda rate, chosen: vocoder_for(name, rate, {"weights": chosen, **settings}),
        LATEST,
        Path(out),
    )
    record = {"name": name, "vocoder_settings": dict(settings), **changes}
    store = Store(Path(out), "wav", record | provenance(build(16000), reading))
    engine = audio_engine(build, changes, reading, running)
    return fill(
        store,
        engine,
        reading.corpus(inputs),
        lambda blocks: joined(blocks)._replace(suffix=".wav", subtype=None),
    )


def _as_begun(
    build: Callable[[int, Any], nn.Module], weights: Any, folder: Path
) -> Callable[[int], nn.Module]:
    """A folder that earlier weights began is completed by them, in place of the latest."""
    if weights == LATEST and (begun := begun_with(folder)) is not None:
        weights = generation_with(begun, functools.partial(build, 16000)) or LATEST
    return lambda rate: build(rate, weights)


def audio_engine(
    build: Callable[[int], nn.Module],
    arguments: Mapping[str, float],
    reading: Reading,
    running: Running | None,
    keep_channels: bool = False,
) -> Engine[Audio]:
    """``build`` makes the module for a sample rate, and ``arguments`` go to each of its calls."""
    module_at, speed = functools.cache(build), arguments.get("speed", 1)

    def compute(waveform: Tensor, lengths: Tensor, blocks: list[Block]) -> list[Audio]:
        module = module_at(blocks[0].sample_rate).to(waveform.device)
        channels = [len(torch.atleast_2d(block.waveform)) for block in blocks]
        results = []
        for block, made in zip(
            blocks, module(waveform, lengths, **arguments).cpu().split(channels), strict=True
        ):
            samples = made.numpy()[:, : round(block.waveform.shape[-1] / speed)][
                :, block.kept(speed)
            ]
            source, row = Path(block.utterance.source), block.utterance.row
            if block.offset == 0 and has_video(source):
                logger.warning("%s: only its audio is written, and not its video", source)
            suffix = row.suffix if row and row.audio else source.suffix.lower()
            suffix = suffix if suffix in WRITTEN_SUFFIXES else ".wav"
            results.append(Audio(samples, block.sample_rate, suffix, block.subtype))
        return results

    reader = AudioReader(reading, None, lowest_rate=8000, mono=not keep_channels)
    return Engine(compute, reader, running or Running())


def joined(blocks: list[Audio]) -> Audio:
    if len(blocks) == 1:
        return blocks[0]
    return blocks[0]._replace(samples=np.concatenate([block.samples for block in blocks], -1))


def written_files(folder: Path) -> dict[str, Path | bytes]:
    """The audio file of each id in an output folder, or its bytes if it lies in a shard."""
    records, shards = map(json.loads, (folder / INDEX).read_text().splitlines()), ShardReader()
    paths = {record["id"]: folder / record["files"]["audio"][0] for record in records}
    return {
        name: shards.row(path, name, ["audio"])["audio"] if path.suffix == ".parquet" else path
        for name, path in paths.items()
    }
