"""Programs and files made for release 0.1.0 keep working."""

import dataclasses
import json
import shutil

import kaldiio
import numpy as np
import pytest
import torch
from safetensors import safe_open

import torch_pitchasr as pa
from tests.released import survey
from torch_pitchasr.io.htk_features import read_htk_features

RELEASED = json.loads((survey.HERE / "interface.json").read_text())
WORDS = ["eight", "six", "zero", "three", "five"]

# The documented attributes, and those that users reach their settings and weights by.
ATTRIBUTES = {
    *("settings", "name", "sample_rate", "framing", "n_features", "n_statics", "streams", "floor"),
    *("has_mask", "marginalizes", "pitch_shapes_features", "mask_shapes_features", "memory"),
    *("analyze", "describe", "tunables", "oracle_mask", "look_ahead", "tracker", "mask", "noise"),
    *("threshold", "slope", "gain_threshold", "gain_slope", "refine", "impute", "harmonicity"),
    *("subtract", "denoiser", "bank", "spectrogram", "cepstra", "deltas", "f_min", "f_max"),
}


@pytest.fixture(scope="module")
def today():
    return survey.interface()


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_arguments_keep_their_names_places_and_defaults(today, name):
    then, now = RELEASED["signatures"][name], today["signatures"][name]
    assert all(parameter in now for parameter in then)
    positional = [[p for p in found if p[1] == "POSITIONAL_OR_KEYWORD"] for found in (then, now)]
    assert positional[1][: len(positional[0])] == positional[0]
    assert all(p in then or p[2] is not None or p[1].startswith("VAR") for p in now)


@pytest.mark.parametrize("kind", ["settings", "flags"])
def test_settings_and_flags_keep_their_defaults(today, kind):
    for owner, then in RELEASED[kind].items():
        assert {name: today[kind][owner].get(name, "gone") for name in then} == then, owner


def test_attributes_remain():
    instances = {name: build() for name, build in survey.modules().items()}
    recognizer = pa.Recognizer.load()
    for owner, instance in (instances | {"recognizer": recognizer, "hmm": recognizer.hmm}).items():
        then = set(RELEASED["attributes"][owner])
        wanted = (then & ATTRIBUTES) - {"look_ahead"} if owner in instances else then
        assert not [name for name in wanted if not hasattr(instance, name)], owner


@pytest.mark.parametrize("name", RELEASED["settings"])
def test_every_released_setting_can_be_passed(name):
    front = pa.frontend(name, **RELEASED["settings"][name])
    assert dataclasses.asdict(front.settings).items() >= RELEASED["settings"][name].items()


@pytest.mark.parametrize("name", survey.modules())
def test_state_dicts_load_whole_and_give_their_outputs(name):
    module = survey.modules(learnable=True)[name]()
    with safe_open(survey.HERE / "state_dicts.safetensors", "pt") as file:
        saved = json.loads(file.metadata()["index"])[name]
        state = {f"0.{key}": file.get_tensor(at).float() for key, at in saved["state"].items()}
        expected = [file.get_tensor(at).float() for at in saved["outputs"]]
    torch.nn.Sequential(module).load_state_dict(state)  # As a part of the user's model.
    tunables = getattr(module, "tunables", dict)()
    assert {key: value.tolist() for key, value in tunables.items()} == saved["tunables"]
    for now, then in zip(survey.digest(module), expected, strict=True):
        if name == "vocoder":  # The least change of F0 moves every later pulse.
            now, then = now.std(), then.std()
        elif name == "enhancer":  # It has learned to take an offset out.
            now, then = now - now.mean(), then - then.mean()
        # Not exactly, since the speech level has been corrected.
        assert (now - then).abs().mean() < 0.03 * then.abs().mean()


@pytest.mark.parametrize("name", ["packaged", "mfcc", "md-tunnel", "fbank-denoised"])
def test_recognisers_load_give_their_words_and_can_be_saved_again(tmp_path, name):
    recognizer, speech = (
        pa.Recognizer.load(survey.HERE / f"{name}.safetensors"),
        survey.noisy_speech(8000),
    )
    with safe_open(survey.HERE / f"{name}.safetensors", "pt") as file:
        saved = sorted(file.get_tensor(key).double().exp().sum() for key in file.keys())  # noqa: SIM118
    assert sorted(t.double().exp().sum() for t in recognizer.state_dict().values()) == saved
    assert recognizer.transcribe(speech) == [WORDS]
    recognizer.with_frontend(learnable=recognizer.frontend.settings.learnable).save(tmp_path / "m")
    assert pa.Recognizer.load(tmp_path / "m")(speech)[0].equal(recognizer(speech)[0])


def released_folder(name, tmp_path):
    shutil.copytree(survey.HERE / "features" / name, tmp_path / name)
    for path in (tmp_path / name).rglob("*"):
        if path.suffix in (".json", ".jsonl", ".scp"):
            path.write_text(path.read_text().replace("{folder}", str(tmp_path)))
    return tmp_path / name


@pytest.mark.parametrize("name", survey.FOLDERS)
def test_feature_folders_are_completed_with_their_own_weights(pitchasr, tmp_path, name):
    folder, clip = released_folder(name, tmp_path), survey.place_clip(tmp_path)
    twin = shutil.copyfile(clip, tmp_path / "twin.flac")
    status, _, messages = pitchasr(*survey.FOLDERS[name], clip, twin, "--out", folder)
    assert status == 0 and "1 written, 1 already there" in messages
    read = {
        "npz": lambda key: next(iter(np.load(folder / f"{key}.npz").values())),
        "kaldi": lambda key: kaldiio.load_scp(str(folder / "feats.scp"))[key],
        "htk": lambda key: read_htk_features(folder / f"mask/{key}.htk").features,
    }[name.rpartition("-")[2]]
    # The clip's digital silence no longer counts towards its mean and its noise.
    twin, clip = (read(key)[30:-30] for key in ("twin", "clip"))
    assert np.median(np.abs(twin - clip)) < 0.03 * np.abs(clip).mean()
