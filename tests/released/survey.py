"""The interface and the test input, described in the same way under every release."""

import dataclasses
import hashlib
import importlib
import inspect
import os
import shutil
from pathlib import Path

import numpy as np
import torch
import typer
from safetensors.torch import load_file

import torch_pitchasr as pa
from torch_pitchasr.cli import app

HERE = Path(__file__).parent
ASSETS = Path(pa.__file__).parent / "assets"
CLIP = ASSETS / "synthetic_rms_eight-six-zero-three-five.flac"
WORDS = ["eight", "six", "zero", "three", "five"]
IS_FIRST_RELEASE = pa.__version__ == "0.1.0"
FRONTENDS = [name for name in pa.list_frontends() if name != "whisper"]
"""Those that both releases have."""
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
LATER_FOLDERS = {
    "enhance-flac": ["enhance"],
    "align-json": ["align", "--format", "json", "--text", " ".join(WORDS)],
}
METHODS = {
    "md-tunnel": "forward analyze oracle_mask tunables describe",
    "neural tracker": "forward describe",
    "enhancer": "forward",
    "vocoder": "forward analyze modify synthesize",
    "stream": "__call__ flush",
    "recognizer": "forward load save from_htk transcribe recognize decode with_frontend scores "
    "english with_grammar align best_path replaced hear search fit_transcripts",
    "hmm": "of_words decode log_probability best_path align word_loop transcript_graphs graphs "
    "check_words select rebuilt single_stream",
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
    causal = {
        "causal md-tunnel": lambda: pa.frontend("md-tunnel", causal=True, **settings),
        "causal fbank-pitch": lambda: pa.frontend("fbank-pitch", causal=True, **settings),
        "causal tracker": lambda: pa.pitch_tracker(causal=True, **settings),
        "causal enhancer": lambda: pa.Enhancer(causal=True, **settings),
    }
    return {
        **({} if IS_FIRST_RELEASE else causal),
        **{name: lambda n=name: pa.frontend(n, **settings) for name in FRONTENDS},
        "neural tracker": lambda: pa.pitch_tracker("neural", **settings),
        "comb tracker": lambda: pa.pitch_tracker("comb", **settings),
        "enhancer": lambda: pa.Enhancer(**settings),
        "vocoder": lambda: pa.vocoder("melcep"),
    }


def content_name(tensor):
    return hashlib.sha256(tensor.numpy().tobytes()).hexdigest()[:12]


def packaged_v2():
    """The tensors of the v2 networks, which stay in the package and so need no second copy."""
    files = map(load_file, ASSETS.glob("*-v2.safetensors"))
    return {content_name(t.float()): t.float() for file in files for t in file.values()}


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
    for space in () if IS_FIRST_RELEASE else ("nn", "data", "evaluation"):
        for name in getattr(pa, space).__all__:
            found = getattr(getattr(pa, space), name)
            is_module = isinstance(found, type) and issubclass(found, torch.nn.Module)
            functions[f"{space}.{name}"] = found.__init__ if is_module else found
            if is_module:
                functions[f"{space}.{name}.forward"] = found.forward
    for owner, methods in METHODS.items():
        held = [name for name in methods.split() if hasattr(instances[owner], name)]
        functions |= {f"{owner}.{name}": getattr(instances[owner], name) for name in held}
    return {
        "signatures": {name: _parameters(f) for name, f in functions.items() if callable(f)},
        "attributes": {name: _own_attributes(found) for name, found in instances.items()},
        "settings": {n: dataclasses.asdict(instances[n].settings) for n in FRONTENDS},
        "flags": {
            name: {
                flag: repr(option.default)
                for option in command.params
                for flag in option.opts + option.secondary_opts
            }
            for name, command in typer.main.get_command(app).commands.items()
        },
    }
