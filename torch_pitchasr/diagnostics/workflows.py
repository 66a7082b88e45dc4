"""Whole jobs on a device, from audio to the files that they write."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.corpus.engine import Running
from torch_pitchasr.corpus.extraction import extract
from torch_pitchasr.corpus.recognition import Recognition
from torch_pitchasr.corpus.waveforms import enhance
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.diagnostics.device_report import MOST_JOB_ERROR, Row, job_error
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.enhancer import Enhancer
from torch_pitchasr.frontends import frontend
from torch_pitchasr.io.audio import load_audio
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.training.acoustic import train
from torch_pitchasr.training.tuning import tune

_FILES = sorted(ASSETS.glob("synthetic_*.flac"))


def _words(path: Path) -> tuple[str, ...]:
    return tuple(path.stem.split("_")[2].split("-"))


def _clips(sample_rate: int) -> list[Clip]:
    return [Clip(path.stem, load_audio(path, sample_rate)[0][0], _words(path)) for path in _FILES]


def _understands_once_saved(model: Recognizer, clip: Clip, folder: Path) -> bool:
    model.save(folder / "model.safetensors")
    heard = Recognizer.load(folder / "model.safetensors").transcribe(clip.waveform)
    return heard == [list(clip.words)]


def _train(device: torch.device, folder: Path) -> bool:
    clip, front = _clips(8000)[0], frontend("md-tunnel")
    model = train([clip], front, states=8, mixtures=1, variance_floor=0.1, device=device)
    return _understands_once_saved(model, clip, folder)


def _tune(model: Recognizer, device: torch.device, folder: Path) -> bool:
    first, *others = _clips(model.sample_rate)
    tuned = tune(model, others, steps=2, level="model", dev=[first], device=device)
    return _understands_once_saved(tuned, first, folder)


def _tune_digits(device: torch.device, folder: Path) -> bool:
    return _tune(Recognizer.load(), device, folder)


def _tune_english(device: torch.device, folder: Path) -> bool:
    words = sorted({word for path in _FILES for word in _words(path)})
    return _tune(Recognizer.english(words), device, folder)


def _is_as_on_the_cpu(written: Tensor, expected: Tensor) -> bool:
    return written.shape == expected.shape and job_error(written, expected) < MOST_JOB_ERROR


def _extract(device: torch.device, folder: Path) -> bool:
    extract(_FILES, frontend("md-tunnel"), folder, running=Running(device=str(device)))
    written = torch.from_numpy(np.load(folder / f"{_FILES[0].stem}.npz")["features"])
    expected = frontend("md-tunnel")(load_audio(_FILES[0], 8000)[0]).features[0]
    return _is_as_on_the_cpu(written, expected)


def _enhance(device: torch.device, folder: Path) -> bool:
    enhance(_FILES, folder, running=Running(device=str(device)))
    waveform, rate = load_audio(_FILES[0])
    return _is_as_on_the_cpu(load_audio(folder / _FILES[0].name)[0], Enhancer(rate)(waveform))


def _recognize(device: torch.device, _folder: Path) -> bool:
    results = Recognition(_FILES, Recognizer.load(), running=Running(device=str(device)))
    return [tuple(word.word for word in words) for _, words in results] == list(map(_words, _FILES))


_WORKFLOWS: dict[str, Callable[[torch.device, Path], bool]] = {
    "train and save": _train,
    "tune the digit model and save": _tune_digits,
    "tune the English model and save": _tune_english,
    "extract a corpus": _extract,
    "enhance a corpus": _enhance,
    "recognise a corpus": _recognize,
}


@contextmanager
def _without_warnings() -> Iterator[None]:
    """So few clips draw warnings that are not about the device."""
    logger = logging.getLogger("torch_pitchasr")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def workflow_rows(device: torch.device) -> Iterator[Row]:
    for name, run in _WORKFLOWS.items():
        try:
            with TemporaryDirectory() as folder, _without_warnings():
                works = run(device, Path(folder))
        except Exception as error:  # Whatever it is, it belongs in the report.
            cause = str(error).partition("\n")[0]
            yield Row([name, f"FAILS: {type(error).__name__}: {cause}"], False)
        else:
            yield Row([name, "works" if works else "DIFFERS"], works)
