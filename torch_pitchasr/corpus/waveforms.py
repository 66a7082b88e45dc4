"""A corpus through a module that gives audio back."""

import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from torch_pitchasr.corpus.engine import Engine, Report, Running
from torch_pitchasr.corpus.extraction import fill, provenance
from torch_pitchasr.corpus.formats import Arrays
from torch_pitchasr.corpus.reading import AudioReader, Block, Reading
from torch_pitchasr.corpus.store import Store
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.vocoders import vocoder


def enhance(
    inputs: Inputs,
    out: str | Path,
    *,
    strength: float = 1.0,
    reading: Reading | None = None,
    running: Running | None = None,
) -> Report:
    """Write each input with its noise removed, as WAV at its own rate and length.

    Running it again completes what is missing. Unreadable inputs are skipped and reported.
    """
    settings = {"name": "enhance", "strength": strength}
    return _write(
        inputs, out, lambda rate: Enhancer(rate, strength), {}, settings, reading, running
    )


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
    """As :func:`enhance`, through the vocoder ``name`` with these ``settings``."""
    changes = {"pitch": pitch, "speed": speed}
    record = {"name": name, "vocoder_settings": dict(settings), **changes}
    return _write(
        inputs, out, lambda rate: vocoder(name, rate, **settings), changes, record, reading, running
    )


def _write(
    inputs: Inputs,
    out: str | Path,
    build: Callable[[int], nn.Module],
    arguments: Mapping[str, float],
    settings: dict[str, Any],
    reading: Reading | None,
    running: Running | None,
) -> Report:
    reading, module_at, speed = (
        reading or Reading(),
        functools.cache(build),
        arguments.get("speed", 1),
    )

    def compute(waveform: Tensor, lengths: Tensor, sample_rate: int) -> list[np.ndarray]:
        module = module_at(sample_rate).to(waveform.device)
        made = module(waveform, lengths, **arguments).cpu().numpy()
        return [item[: round(n / speed)] for item, n in zip(made, lengths.tolist(), strict=True)]

    def trim(samples: np.ndarray, block: Block) -> tuple[np.ndarray, int]:
        return samples[block.kept(speed)], block.sample_rate

    def finish(blocks: list[tuple[np.ndarray, int]]) -> Arrays:
        audio = np.concatenate([samples for samples, _ in blocks])
        return {"audio": audio, "sample_rate": np.array(blocks[0][1])}

    store = Store(Path(out), "wav", settings | provenance(module_at(16000), reading))
    reader = AudioReader(reading, None, lowest_rate=8000)
    return fill(
        store,
        Engine(compute, trim, reader, running or Running()),
        reading.utterances(inputs),
        finish,
    )


def written_files(folder: Path) -> dict[str, Path]:
    """The audio file of each id in an output folder."""
    records = map(json.loads, (folder / "index.jsonl").read_text().splitlines())
    return {record["id"]: folder / record["files"]["audio"][0] for record in records}
