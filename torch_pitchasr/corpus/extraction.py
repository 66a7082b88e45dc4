"""Features or pitch tracks of a corpus, written to a folder."""

from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_pitchasr import released
from torch_pitchasr.corpus.background import in_background
from torch_pitchasr.corpus.engine import Engine, Report, Running
from torch_pitchasr.corpus.folder_settings import begun_with
from torch_pitchasr.corpus.formats import Arrays
from torch_pitchasr.corpus.parquet_store import store_for
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.snr import SpeechAndNoise, snr_of
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.data.shards import gather
from torch_pitchasr.dsp.packaged import GENERATIONS, LATEST
from torch_pitchasr.dsp.padding import full_lengths
from torch_pitchasr.frontends import Frontend, frontend
from torch_pitchasr.io.corpora import Corpus
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.modules import as_module
from torch_pitchasr.io.utterances import Utterance
from torch_pitchasr.io.weights import checksum
from torch_pitchasr.pitch import PitchTracker, pitch_tracker

FORMATS = ("npz", "kaldi", "htk", "parquet", "pitchtier")
EXTRAS = ("mask", "f0", "voicing", "vad", "noise", "snr")


def extract(
    inputs: Inputs,
    module: Frontend | PitchTracker | str | Path,
    out: str | Path,
    *,
    format: str = "npz",
    extras: Sequence[str] = (),
    reading: Reading | None = None,
    running: Running | None = None,
) -> Report:
    """Write a front end's features, or a tracker's F0 and voicing, for every input.

    Running it again completes what is missing. Unreadable inputs are skipped and reported. Under
    torchrun, each process takes a share.

    Args:
        module: The module, or the file that ``pa.save`` wrote of it.
        format: ``npz``, ``kaldi``, ``htk``, ``parquet``, or for a tracker Praat's ``pitchtier``.
        extras: What to save beside a front end's features: ``mask``, ``f0``, ``voicing``, ``vad``
            (0 silent, 1 unvoiced, 2 voiced), ``noise`` (its log spectrum) or ``snr`` (one
            estimate for the utterance, in decibels).
    """
    if format not in FORMATS:
        raise ValueError(f"unknown format {format!r}; choose from {', '.join(FORMATS)}")
    reading = reading or Reading()
    module = _as_in_folder(as_module(module, "front end", "tracker"), Path(out))
    check_format(module, format)
    engine = framed_engine(module, extras, reading, running or Running())
    settings = module.describe() | {"extras": sorted(set(extras))} | provenance(module, reading)
    store = store_for(Path(out), format, settings, module.framing, summary=_summary)
    return fill(store, engine, reading.corpus(inputs), join_blocks)


def _summary(arrays: Arrays) -> dict[str, float]:
    numbers = {name: round(array.item(), 2) for name, array in arrays.items() if not array.ndim}
    return {"length": len(next(iter(arrays.values())))} | numbers


def check_format(module: Frontend | PitchTracker, format: str) -> None:
    if format == "pitchtier" and not isinstance(module, PitchTracker):
        raise ValueError("a PitchTier holds only pitch; write it from a tracker, or `pitch`")


def framed_engine(
    module: Frontend | PitchTracker, extras: Sequence[str], reading: Reading, running: Running
) -> Engine[Arrays]:
    """An engine that gives the module's arrays, one row for each frame."""
    if unknown := [name for name in extras if name not in EXTRAS]:
        raise ValueError(f"unknown extra {unknown[0]!r}; choose from {', '.join(EXTRAS)}")

    framed = [name for name in extras if name != "snr"]

    def compute(waveform: Tensor, lengths: Tensor, blocks: list[Block]) -> list[Arrays]:
        tensors, frames = _tensors(module, framed, waveform, lengths)
        arrays = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        kept = (block.kept(module.framing.hop_length) for block in blocks)
        results = [
            {name: array[item, :count][span] for name, array in arrays.items()}
            for item, (count, span) in enumerate(zip(frames.tolist(), kept, strict=True))
        ]
        if powers is None:
            return results
        return [own | {"snr": parts} for own, parts in zip(results, powers(blocks), strict=True)]

    engine = Engine(compute, reader_for(module, reading), running)
    module.to(engine.device)
    powers = SpeechAndNoise(engine.device) if "snr" in extras else None
    if framed:  # A dry run finds one that this front end lacks before anything is written.
        silence = torch.zeros(1, module.framing.frame_length, device=engine.device)
        with torch.no_grad():
            _tensors(module, framed, silence, full_lengths(silence))
    return engine


def reader_for(module: Frontend | PitchTracker, reading: Reading) -> AudioReader:
    """A GPU cannot refuse a file that is on the wrong scale, so the reader does."""
    keeps_level = getattr(getattr(module, "conditioning", None), "keeps_level", False)
    return AudioReader(reading, module.framing, unit_scale=keeps_level)


def _tensors(
    module: Frontend | PitchTracker, extras: Sequence[str], waveform: Tensor, lengths: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    if isinstance(module, PitchTracker):
        track = module(waveform, lengths)
        return {"f0": track.f0, "voicing": track.voicing}, track.lengths
    analysis = module.analyze(waveform, lengths, masked=bool(extras) or module.mask_shapes_features)
    found = {"mask": analysis.mask, "noise": analysis.log_noise}
    if analysis.track is not None:
        found |= {"f0": analysis.track.f0, "voicing": analysis.track.voicing}
    if analysis.activity is not None:
        found["vad"] = analysis.activity.labels.byte()
    tensors = {"features": analysis.features}
    for name in extras:
        if (tensor := found.get(name)) is None:
            raise ValueError(f"{module.name} computes no {name}; md-tunnel has every extra")
        tensors[name] = tensor
    return tensors, analysis.lengths


def join_blocks(blocks: list[Arrays]) -> Arrays:
    """Until here, ``snr`` holds the powers that it comes from."""
    whole = blocks[0]
    if len(blocks) > 1:
        whole = {name: np.concatenate([block[name] for block in blocks]) for name in whole}
    return whole | {"snr": snr_of(whole["snr"])} if "snr" in whole else whole


def _as_in_folder(module: Frontend | PitchTracker, folder: Path) -> Frontend | PitchTracker:
    """A folder that earlier weights began is completed by them, in place of the latest."""
    if (begun := begun_with(folder)) is None or begun == weights_checksum(module):
        return module
    described = module.describe()

    def with_weights(name: str) -> Any:
        build: Callable[..., Any] = frontend if isinstance(module, Frontend) else pitch_tracker
        return build(**described | {"weights": name})

    try:
        untouched = weights_checksum(with_weights(LATEST)) == weights_checksum(module)
        earlier = generation_with(begun, with_weights) if untouched else None
    except (TypeError, ValueError):
        return module  # It has no packaged weights, and the store will say what differs.
    return with_weights(earlier) if earlier else module


def generation_with(wanted: str, build: Callable[[str], nn.Module]) -> str | None:
    """The latest whose module has this checksum."""
    return next((n for n in reversed(GENERATIONS) if weights_checksum(build(n)) == wanted), None)


def weights_checksum(module: nn.Module) -> str:
    return checksum(released.checksummed_tensors(module), {})


def provenance(module: nn.Module, reading: Reading) -> dict[str, Any]:
    """What shapes an output besides the module's settings."""
    return {
        "weights": weights_checksum(module),
        "channel": reading.channel,
        "raw": reading.raw,
    }


def fill(
    store: Store, engine: Engine[Any], corpus: Corpus, finish: Callable[[list[Any]], Any]
) -> Report:
    """Run the engine on this process's share of what the store lacks."""

    def write(group: list[tuple[Utterance, list[Any]]]) -> None:
        store.write([(utterance, finish(blocks)) for utterance, blocks in group])

    unread = len(engine.failures)  # Every process has met these, and none is among the missing.
    threads = engine.running.threads(engine.device)
    with (
        engine.helped(),
        store.filling(corpus, threads, engine.job.helpers) as missing,
        in_background() as later,
    ):
        for group in engine.run(missing, None if corpus.shards else len(store.listed_missing)):
            later(write, group)
    shares = gather(Report(store.done, store.reused, engine.failures[unread:] + store.failures))
    done, reused, failures = zip(*shares, strict=True)
    return Report(sum(done), sum(reused), [*engine.failures[:unread], *chain(*failures)])
