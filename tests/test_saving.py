"""A setting has one home, so what is read, what runs and what is saved agree."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken, vowel, write_corpus
from tests.test_properties import outputs

SET_AFTERWARDS = {
    "a hard mask": (pa.frontend, "md-tunnel", "mask.hard", True, {"hard_mask": True}),
    "a threshold": (pa.frontend, "md-vad", "mask.threshold", 2.0, {"threshold": 2.0}),
    "a guard": (pa.frontend, "md-vad", "noise.guard", 7, {"guard": 7}),
    "sifting": (pa.frontend, "sifting", "spectrum.sift_ms", 2.0, {"sift_ms": 2.0}),
    "attenuation": (pa.Enhancer, 8000, "attenuation", 40, {"attenuation": 40}),
    "strength": (pa.Enhancer, 8000, "strength", 2.0, {"strength": 2.0}),
    "bands": (pa.Enhancer, 8000, "slope", [1, 3] * 16, {"slope": [1.0, 3.0] * 16}),
    "voicing": (pa.pitch_tracker, "neural", "threshold", 0.99, {"threshold": 0.99}),
    "a range": (pa.pitch_tracker, "comb", "f_min", 150.0, {"f_min": 150.0}),
}


def result(module):
    torch.manual_seed(0)
    return outputs(module(vowel(module.sample_rate, noise=0.03)[None]))


def assert_alike(module, expected):
    assert_close(result(module), result(expected), atol=1e-5, rtol=1e-5)


def reloaded(module, folder):
    pa.save(module, folder / "module.safetensors")
    return pa.load(folder / "module.safetensors")


@pytest.mark.parametrize("case", SET_AFTERWARDS)
def test_what_is_assigned_runs_and_is_kept_by_files_and_state_dicts(tmp_path, case):
    build, first, path, value, argument = SET_AFTERWARDS[case]
    module, plain, expected = build(first), build(first), build(first, **argument)
    holder, _, name = path.rpartition(".")
    setattr(module.get_submodule(holder), name, value)
    assert not all(map(torch.equal, result(plain), result(expected)))
    plain.load_state_dict(module.state_dict())
    for other in module, plain, reloaded(module, tmp_path):
        assert_alike(other, expected)


def test_a_front_ends_settings_are_read_from_its_stages():
    front = pa.frontend("md-tunnel")
    front.mask.hard, front.mask.threshold = True, 1.0
    assert (front.settings.hard_mask, front.describe()["threshold"]) == (True, 1.0)


def test_a_bad_setting_is_refused_and_changes_nothing():
    enhancer = pa.Enhancer(8000)
    for name, value in ("slope", [1.0] * 5), ("strength", -1), ("attenuation", float("nan")):
        with pytest.raises(ValueError, match=name):
            setattr(enhancer, name, value)
    assert_alike(enhancer, pa.Enhancer(8000))
    with pytest.raises(AttributeError, match="make a new MelSpectrum"):
        pa.frontend("md-vad").spectrum.n_mels = 40


TUNED = {
    **{
        name: lambda name=name: pa.frontend(name, 8000, learnable=True)
        for name in pa.list_frontends()
    },
    "enhancer": lambda: pa.Enhancer(8000, learnable=True, threshold=[0.5] * 32),
    "first enhancer": lambda: pa.Enhancer(8000, learnable=True, weights="v1"),
    "causal enhancer": lambda: pa.Enhancer(8000, causal=True),
    "tracker": lambda: pa.pitch_tracker(learnable=True),
    "composed": lambda: pa.frontend("md-vad", mask=pa.nn.SNRMask(3.0, learnable=True)),
}


@pytest.mark.parametrize("name", TUNED)
def test_a_module_whose_every_parameter_has_moved_comes_back_whole(tmp_path, name):
    module = TUNED[name]()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.mul_(0.97)
    again = reloaded(module, tmp_path)
    assert type(again) is type(module)
    assert_alike(again, module)


def test_a_file_of_another_kind_or_with_a_users_stage_is_refused(tmp_path, pitchasr):
    with pytest.raises(ValueError, match="Identity"):
        pa.save(pa.frontend("mfcc", features=torch.nn.Identity()), tmp_path / "own.safetensors")
    assert not list(tmp_path.iterdir())
    pa.save(pa.SpeechDetector(), saved := tmp_path / "detector.safetensors")
    corpus = write_corpus(tmp_path / "in", spoken()[:1])
    status, _, messages = pitchasr("extract", corpus, "--frontend", saved, "--out", tmp_path / "f")
    assert status == 2 and "detector.safetensors" in messages


def test_commands_take_saved_modules(tmp_path, pitchasr):
    clip = spoken()[0]
    corpus, audio = write_corpus(tmp_path / "in", [clip]), tmp_path / "in" / f"{clip.id}.wav"
    waveform = pa.load_audio(audio)[0]
    modules = {
        "front": pa.frontend("md-tunnel", threshold=[4.0] * 23, hard_mask=True),
        "enhancer": pa.Enhancer(8000, attenuation=40, threshold=[2.0, 0.0] * 16),
        "tracker": pa.pitch_tracker(f_min=200.0),
    }
    for name, module in modules.items():
        pa.save(module, tmp_path / name)

    def run(command, option, name, out):
        status, output, _ = pitchasr(command, audio, option, tmp_path / name, *out)
        assert status == 0
        return output

    run("extract", "--frontend", "front", ["--out", tmp_path / "features", "--with", "mask"])
    mask = modules["front"](waveform).mask[0].numpy()
    assert_close(np.load(tmp_path / "features" / f"{clip.id}.npz")["mask"], mask)
    run("enhance", "--weights", "enhancer", ["--out", tmp_path / "out.wav"])
    enhanced = pa.load_audio(tmp_path / "out.wav")[0]
    assert_close(enhanced, modules["enhancer"](waveform), atol=1e-4, rtol=0)
    run("pitch", "--weights", "tracker", ["--out", tmp_path / "pitch.csv"])
    f0 = np.genfromtxt(tmp_path / "pitch.csv", delimiter=",", names=True)["f0"]
    np.testing.assert_allclose(f0, modules["tracker"](waveform).f0[0], atol=0.06)
    (words,) = pa.Recognizer.load().with_frontend(modules["front"]).transcribe(waveform)
    assert run("recognize", "--frontend", "front", []) == f"{clip.id}\t{' '.join(words)}\n"
    pa.extract(corpus, tmp_path / "front", tmp_path / "again", extras=["mask"])
    assert_close(np.load(tmp_path / "again" / f"{clip.id}.npz")["mask"], mask)


def test_the_decoders_settings_follow_the_model(tmp_path):
    recognizer = pa.Recognizer.load()
    recognizer.decoder.beam, recognizer.hmm.word_penalty = 12.5, 3.5
    for other in reloaded(recognizer, tmp_path), recognizer.with_frontend("fbank"):
        assert (other.decoder.beam, other.decoder.word_penalty) == (12.5, 3.5)
