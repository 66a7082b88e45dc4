"""Pitch-based, noise-robust speech recognition as batched, differentiable PyTorch modules."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

# Names load on first use, so that the command line can answer --help without importing torch.
_HOMES = {
    "Clip": "data.clips",
    "Enhancer": "enhancer",
    "FrontendTuning": "training.frontend_tuning",
    "Listener": "listener",
    "PitchTrack": "pitch",
    "RawFormat": "io.audio",
    "Reading": "corpus.reading",
    "Recognition": "corpus.recognition",
    "Recognizer": "recognizer",
    "Running": "corpus.engine",
    "Segmenting": "segments",
    "SpeechDetector": "detector",
    "StoredFeatures": "corpus.stored",
    "Stream": "streaming",
    "enhance": "corpus.waveforms",
    "evaluate": "evaluation.protocol",
    "export_onnx": "io.onnx",
    "extract": "corpus.extraction",
    "frontend": "frontends",
    "list_frontends": "frontends",
    "load": "saving",
    "load_audio": "io.audio",
    "load_clips": "corpus.clips",
    "mix": "data.mixing",
    "pitch_tracker": "pitch",
    "save": "saving",
    "train": "training.acoustic",
    "train_pronouncer": "training.pronunciations",
    "tune": "training.tuning",
    "tune_for": "training.tuning_for",
    "vocoder": "vocoders",
}
_NAMESPACES = ("data", "evaluation", "functional", "nn")
__all__ = [*_NAMESPACES, *_HOMES]

if TYPE_CHECKING:
    from torch_pitchasr import data as data
    from torch_pitchasr import evaluation as evaluation
    from torch_pitchasr import functional as functional
    from torch_pitchasr import nn as nn
    from torch_pitchasr.corpus.clips import load_clips as load_clips
    from torch_pitchasr.corpus.engine import Running as Running
    from torch_pitchasr.corpus.extraction import extract as extract
    from torch_pitchasr.corpus.reading import Reading as Reading
    from torch_pitchasr.corpus.recognition import Recognition as Recognition
    from torch_pitchasr.corpus.stored import StoredFeatures as StoredFeatures
    from torch_pitchasr.corpus.waveforms import enhance as enhance
    from torch_pitchasr.data.clips import Clip as Clip
    from torch_pitchasr.data.mixing import mix as mix
    from torch_pitchasr.detector import SpeechDetector as SpeechDetector
    from torch_pitchasr.enhancer import Enhancer as Enhancer
    from torch_pitchasr.evaluation.protocol import evaluate as evaluate
    from torch_pitchasr.frontends import frontend as frontend
    from torch_pitchasr.frontends import list_frontends as list_frontends
    from torch_pitchasr.io.audio import RawFormat as RawFormat
    from torch_pitchasr.io.audio import load_audio as load_audio
    from torch_pitchasr.io.onnx import export_onnx as export_onnx
    from torch_pitchasr.listener import Listener as Listener
    from torch_pitchasr.pitch import PitchTrack as PitchTrack
    from torch_pitchasr.pitch import pitch_tracker as pitch_tracker
    from torch_pitchasr.recognizer import Recognizer as Recognizer
    from torch_pitchasr.saving import load as load
    from torch_pitchasr.saving import save as save
    from torch_pitchasr.segments import Segmenting as Segmenting
    from torch_pitchasr.streaming import Stream as Stream
    from torch_pitchasr.training.acoustic import train as train
    from torch_pitchasr.training.frontend_tuning import FrontendTuning as FrontendTuning
    from torch_pitchasr.training.pronunciations import train_pronouncer as train_pronouncer
    from torch_pitchasr.training.tuning import tune as tune
    from torch_pitchasr.training.tuning_for import tune_for as tune_for
    from torch_pitchasr.vocoders import vocoder as vocoder


def __getattr__(name: str) -> Any:
    if name in _NAMESPACES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
