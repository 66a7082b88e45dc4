"""The interface and the test input, described in the same way under every release."""

import dataclasses
import importlib
import inspect
import os
import shutil
from pathlib import Path

import numpy as np
import torch
import typer

import torch_pitchasr as pa
from torch_pitchasr.cli import app

HERE = Path(__file__).parent
CLIP = Path(pa.__file__).parent / "assets" / "synthetic_rms_eight-six-zero-three-five.flac"
DOCUMENTED_INNER_NAMES = (
    "io.audio.RawFormat",
    "io.htk_models.read_htk_models",
    "lhotse.PitchasrExtractor",
    "lhotse.PitchasrExtractor.wrap",
    "training.tuning.ThresholdTuning",
)
FOLDERS = {
    "mfcc-npz": ["extract", "--frontend", "mfcc"],
    "mfcc-kaldi": ["extract", "--frontend", "mfcc", "--format", "kaldi"],
    "md-tunnel-htk": ["extract", "--format", "htk", "--with", "mask"],
    "pitch-npz": ["pitch"],
}


def noisy_speech(rate):
    speech = pa.load_audio(CLIP, rate)[0]
    noise = np.random.RandomState(0).standard_normal(speech.shape)
    return speech + 0.01 * torch.tensor(noise).float()


def place_clip(folder):
    """A copy of the clip with a fixed size and time, by which feature folders know it."""
    path = Path(shutil.copyfile(CLIP, folder / "clip.flac"))
    os.utime(path, ns=(10**18, 10**18))
    return path


def modules(**settings):
    """Builders of every module that has a state dict."""
    return {
        **{name: lambda n=name: pa.frontend(n, **settings) for name in pa.list_frontends()},
        "neural tracker": lambda: pa.pitch_tracker("neural", **settings),
        "comb tracker": lambda: pa.pitch_tracker("comb", **settings),
        "enhancer": lambda: pa.Enhancer(**settings),
        "vocoder": lambda: pa.vocoder("melcep"),
    }


def digest(module):
    """A few hundred values of each floating-point output for the noisy clip."""
    with torch.no_grad():
        result = module(noisy_speech(module.sample_rate))
    parts = [result] if torch.is_tensor(result) else result
    found = [p.flatten() for p in parts if p is not None and p.is_floating_point() and p.dim() > 1]
    return [part[:: max(1, len(part) // 300) | 1].clone() for part in found]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _inner(path):
    package, module, *names = path.split(".")
    if package == "lhotse":
        module, names = "", [module, *names]
    found = importlib.import_module(f"torch_pitchasr.{package}.{module}".rstrip("."))
    for name in names:
        found = getattr(found, name)
    return found


def _own_attributes(instance):
    inherited = set(dir(torch.nn.Module()))
    return sorted(n for n in dir(instance) if n not in inherited and not n.startswith("_"))


def interface():
    recognizer = pa.Recognizer.load()
    instances = {name: build() for name, build in modules().items()}
    instances |= {"recognizer": recognizer, "hmm": recognizer.hmm}
    instances["stream"] = pa.Stream(pa.pitch_tracker(causal=True))
    functions = {name: getattr(pa, name) for name in pa.__all__}
    functions |= {f"functional.{n}": getattr(pa.functional, n) for n in pa.functional.__all__}
    functions |= {path: _inner(path) for path in DOCUMENTED_INNER_NAMES}
    for owner, methods in {
        "md-tunnel": "forward analyze oracle_mask tunables describe",
        "neural tracker": "forward describe",
        "enhancer": "forward",
        "vocoder": "forward analyze modify synthesize",
        "stream": "__call__ flush",
        "recognizer": "forward load save from_htk transcribe recognize decode with_frontend scores",
    }.items():
        functions |= {
            f"{owner}.{name}": getattr(instances[owner], name) for name in methods.split()
        }
    return {
        "signatures": {name: _parameters(f) for name, f in functions.items() if callable(f)},
        "attributes": {name: _own_attributes(found) for name, found in instances.items()},
        "settings": {n: dataclasses.asdict(instances[n].settings) for n in pa.list_frontends()},
        "flags": {
            name: {
                flag: repr(option.default)
                for option in command.params
                for flag in option.opts + option.secondary_opts
            }
            for name, command in typer.main.get_command(app).commands.items()
        },
    }
