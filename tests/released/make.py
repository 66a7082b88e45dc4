"""Writes this folder's files. Run it only with release 0.1.0 first on the import path."""

import contextlib
import hashlib
import json
import shutil
import tempfile
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_pitchasr as pa
from tests.released.survey import FOLDERS, HERE, digest, interface, modules, place_clip
from tests.signals import spoken
from torch_pitchasr.cli import main
from torch_pitchasr.recognizer import PACKAGED_MODEL


def write_state_dicts():
    """Every setting and output bias is moved, so that only a whole load gives the outputs."""
    tensors, index = {}, {}

    def kept(tensor):
        name = hashlib.sha256(tensor.numpy().tobytes()).hexdigest()[:12]
        tensors[name] = tensor.half() if tensor.half().float().equal(tensor) else tensor.clone()
        return name

    for name, build in modules(learnable=True).items():
        module = build()
        for key, parameter in module.named_parameters():
            if parameter.requires_grad:
                parameter.data.mul_(0.8).add_(0.125)
            elif key.endswith("project.bias"):
                parameter.data.add_(0.5)
        index[name] = {
            "state": {key: kept(value) for key, value in module.state_dict().items()},
            "outputs": [kept(part) for part in digest(module)],
            "tunables": {k: v.tolist() for k, v in getattr(module, "tunables", dict)().items()},
        }
    save_file(tensors, HERE / "state_dicts.safetensors", {"index": json.dumps(index)})


def write_recognizers():
    shutil.copyfile(PACKAGED_MODEL, HERE / "packaged.safetensors")
    clip = spoken()[2]
    clips = [
        clip._replace(waveform=clip.waveform + noise * torch.randn_like(clip.waveform))
        for noise in (0, 1e-3, 3e-3, 1e-2)
    ]
    for name, settings in {
        "mfcc": {},
        "md-tunnel": {"tracker": "comb", "learnable": True, "threshold": [-2.0] * 23},
        "fbank-denoised": {"n_mels": 20},
    }.items():
        front = pa.frontend(name, 8000, **settings)
        model = pa.train(clips, front, states=8, mixtures=1, silence_mixtures=2, variance_floor=0.1)
        assert model.transcribe(clip.waveform) == [list(clip.words)]
        model.save(HERE / f"{name}.safetensors")


def write_folders():
    with tempfile.TemporaryDirectory() as scratch:
        clip = place_clip(Path(scratch))
        for name, command in FOLDERS.items():
            with contextlib.suppress(SystemExit):
                main([*command, str(clip), "--out", f"{scratch}/{name}"])
            Path(scratch, name, ".progress/lock").unlink(missing_ok=True)
            for path in Path(scratch, name).rglob("*"):
                if path.suffix in (".json", ".jsonl", ".scp"):
                    path.write_text(path.read_text().replace(scratch, "{folder}"))
            shutil.copytree(Path(scratch, name), HERE / "features" / name)


if __name__ == "__main__":
    assert pa.__version__ == "0.1.0"
    torch.manual_seed(0)
    parts = interface()
    lines = (
        f' "{kind}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for kind, entries in parts.items()
    )
    (HERE / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    write_state_dicts()
    write_recognizers()
    write_folders()
