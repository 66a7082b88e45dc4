"""Writes a release's folder. Run it with that release first on the import path."""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import torch
from safetensors.torch import save_file

import torch_pitchasr as pa
from tests.released import survey
from tests.released.survey import IS_FIRST_RELEASE, digest, interface, modules, place_clip
from tests.signals import spoken
from torch_pitchasr.cli import main
from torch_pitchasr.recognizer import PACKAGED_MODEL

HERE = survey.HERE / pa.__version__
PHONES = {
    **{"eight": "EY T", "six": "S IH K S", "zero": "Z IH R OW"},
    **{"three": "TH R IY", "five": "F AY V", "sixth": "S IH K S TH"},
}


def write_state_dicts():
    """Every setting and output bias is moved, so that only a whole load gives the outputs."""
    tensors, index, packaged = {}, {}, survey.packaged_v2()

    def kept(tensor):
        if (name := survey.content_name(tensor)) not in packaged:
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


def write_vocoded():
    """Whole, since the least change of F0 moves every later pulse: only spectra can be compared."""
    with torch.no_grad():
        spoken_again = pa.vocoder("melcep")(survey.noisy_speech(16000))
    save_file({"melcep": spoken_again.half()}, HERE / "vocoded.safetensors")


def trained(front, **settings):
    clip = spoken()[2]
    clips = [
        clip._replace(waveform=clip.waveform + noise * torch.randn_like(clip.waveform))
        for noise in (0, 1e-3, 3e-3, 1e-2)
    ]
    model = pa.train(clips, front, mixtures=1, silence_mixtures=2, variance_floor=0.1, **settings)
    assert model.transcribe(clip.waveform) == [list(clip.words)]
    return model


def write_first_recognizers():
    shutil.copyfile(PACKAGED_MODEL, HERE / "packaged.safetensors")
    for name, settings in {
        "mfcc": {},
        "md-tunnel": {"tracker": "comb", "learnable": True, "threshold": [-2.0] * 23},
        "fbank-denoised": {"n_mels": 20},
    }.items():
        trained(pa.frontend(name, 8000, **settings), states=8).save(HERE / f"{name}.safetensors")


def write_recognizers():
    """Words behind tuned settings, a composition, and phones under a grammar with tags."""
    framing = pa.nn.Framing(8000)
    mel = pa.nn.MelSpectrum(framing, 20, warp=1.05)
    composed = pa.nn.Frontend(
        framing,
        pa.nn.Conditioning(framing, 35.0),
        mel,
        [pa.nn.Deltas(), pa.nn.FeatureChain(pa.nn.Cepstra(20, 5), pa.nn.Rasta(0.9))],
        tracker=pa.nn.CombTracker(framing, f_max=400.0),
        noise=pa.nn.NoiseEstimator(mel, tunnels=True, tunnel_bias=1.5),
        mask=pa.nn.SNRMask([i / 10 - 4 for i in range(20)], learnable=True),
    )
    tuned = {"tracker": "comb", "threshold": [-2.0] * 23, "channel_gains": 1.0, "hard_mask": True}
    grammar = "public <r> = (eight | six) {first} (six | sixth | zero | three | five)+ {rest};"
    phones = trained(pa.frontend("mfcc"), lexicon=PHONES, tied_states=60)
    models = {
        "md-tunnel": trained(pa.frontend("md-tunnel", **tuned), states=8),
        "composed": trained(composed, states=8),
        "phones": phones.with_grammar(grammar=grammar, reject=True),
    }
    heard = {}
    for name, model in models.items():
        model.hmm.word_penalty, model.hmm.repeat_penalty = 3.0, 1.5
        model.hmm.rejection_threshold = 0.2
        model.save(HERE / f"{name}.safetensors")
        (words,) = model.recognize(survey.noisy_speech(8000))
        heard[name] = {
            "words": [[*word, word.confidence, word.tags, word.phones] for word in words],
            "scores": digest(model)[0].tolist()[::10],
        }
    (HERE / "recognized.json").write_text(json.dumps(heard) + "\n")


def write_folders():
    with tempfile.TemporaryDirectory() as scratch:
        clip = place_clip(Path(scratch))
        for name, command in (
            survey.FOLDERS | ({} if IS_FIRST_RELEASE else survey.LATER_FOLDERS)
        ).items():
            with contextlib.suppress(SystemExit):
                main([*command, str(clip), "--out", f"{scratch}/{name}"])
            Path(scratch, name, ".progress/lock").unlink(missing_ok=True)
            for path in Path(scratch, name).rglob("*"):
                if path.suffix in (".json", ".jsonl", ".scp"):
                    path.write_text(path.read_text().replace(scratch, "{folder}"))
            shutil.copytree(Path(scratch, name), HERE / "features" / name)


if __name__ == "__main__":
    HERE.mkdir()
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
    write_folders()
    if IS_FIRST_RELEASE:
        write_first_recognizers()
        write_vocoded()
    else:
        write_recognizers()
