"""Programs and files made for earlier releases keep working."""

import dataclasses
import json
import shutil
from functools import partial

import kaldiio
import numpy as np
import pytest
import soundfile
import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.released import survey
from torch_pitchasr.io.htk_features import read_htk_features

FIRST, SECOND = survey.HERE / "0.1.0", survey.HERE / "0.2.0"
RELEASED = {r.name: json.loads((r / "interface.json").read_text()) for r in (FIRST, SECOND)}
EVERY_RELEASE = pytest.mark.parametrize("release", RELEASED)

# The documented attributes, and those that users reach their settings and weights by.
ATTRIBUTES = {
    *("settings", "name", "sample_rate", "framing", "n_features", "n_statics", "streams", "floor"),
    *("has_mask", "marginalizes", "pitch_shapes_features", "mask_shapes_features", "memory"),
    *("analyze", "describe", "tunables", "oracle_mask", "look_ahead", "tracker", "mask", "noise"),
    *("threshold", "slope", "gain_threshold", "gain_slope", "refine", "impute", "harmonicity"),
    *("subtract", "denoiser", "bank", "spectrogram", "cepstra", "deltas", "f_min", "f_max"),
}


# Where v1 departs from release 0.1.0, as docs/pytorch.md lists it.
OTHER_LEVEL = {"fbank", "md-edges", "md-vad", "md-tunnel", "md-harmonic", "md-learned"}
OTHER_NOISE = {
    *("md-vad", "md-tunnel", "md-learned", "md-hybrid", "fbank-imputed", "mfcc-imputed"),
    *("subtraction", "fbank-denoised"),
}
HALF_A_DECIBEL = 0.0576


def of_every_release(kind):
    return [(release, name) for release, pinned in RELEASED.items() for name in pinned[kind]]


@pytest.fixture(scope="module")
def today():
    """Of all defaults, only the enhancer's weights move on. The earlier ones keep their names."""
    found = survey.interface()
    for name in "Enhancer", "enhance", "nn.Denoiser":
        (weights,) = (p for p in found["signatures"][name] if p[0] == "weights")
        assert weights[2] == "'v3'"
        weights[2] = "'v2'"
    assert found["settings"]["fbank-denoised"]["weights"] == "v3"
    found["settings"]["fbank-denoised"]["weights"] = "v2"
    return found


@EVERY_RELEASE
def test_arguments_keep_their_names_places_and_defaults(today, release):
    for name, then in RELEASED[release]["signatures"].items():
        now = today["signatures"][name]
        assert all(parameter in now for parameter in then), name
        placed = [[p for p in found if p[1] == "POSITIONAL_OR_KEYWORD"] for found in (then, now)]
        assert placed[1][: len(placed[0])] == placed[0], name
        assert all(p in then or p[2] is not None or p[1].startswith("VAR") for p in now), name


@EVERY_RELEASE
@pytest.mark.parametrize("kind", ["settings", "flags"])
def test_settings_and_flags_keep_their_defaults(today, release, kind):
    for owner, then in RELEASED[release][kind].items():
        assert {name: today[kind][owner].get(name, "gone") for name in then} == then, owner


def test_attributes_remain():
    modules = {name: build() for name, build in survey.modules().items()}
    recognizer = pa.Recognizer.load()
    instances = modules | {"recognizer": recognizer, "hmm": recognizer.hmm}
    for release, owner in of_every_release("attributes"):
        if owner in instances:
            then = set(RELEASED[release]["attributes"][owner])
            wanted = (then & ATTRIBUTES) - {"look_ahead"} if owner in modules else then
            assert not [name for name in wanted if not hasattr(instances[owner], name)], owner


@pytest.mark.parametrize(("release", "name"), of_every_release("settings"))
def test_every_released_setting_can_be_passed(release, name):
    then = RELEASED[release]["settings"][name]
    assert dataclasses.asdict(pa.frontend(name, **then).settings).items() >= then.items()


def restored(release, name):
    """The module after loading a released state dict, and the outputs that it gave then."""
    module, packaged = survey.modules(learnable=True)[name](), survey.packaged_v2()
    with safe_open(release / "state_dicts.safetensors", "pt") as file:
        saved = json.loads(file.metadata()["index"])[name]

        def tensor(at):
            return packaged[at] if at in packaged else file.get_tensor(at).float()

        state = {f"0.{key}": tensor(at) for key, at in saved["state"].items()}
        expected = list(map(tensor, saved["outputs"]))
    torch.nn.Sequential(module).load_state_dict(state)  # As a part of the user's model.
    tunables = getattr(module, "tunables", dict)()
    assert {key: value.tolist() for key, value in tunables.items()} == saved["tunables"]
    return module, expected


def relative_error(now, then):
    return float(abs(now - then).mean() / abs(then).mean())


@pytest.mark.parametrize("name", survey.modules())
def test_state_dicts_with_the_v2_weights_give_their_outputs(name):
    module, expected = restored(SECOND, name)
    for now, then in zip(survey.digest(module), expected, strict=True):
        assert relative_error(now, then) < (1e-2 if name == "vocoder" else 2e-4)


@pytest.mark.parametrize("build", [pa.Enhancer, partial(pa.frontend, "fbank-denoised")])
def test_the_v2_networks_are_chosen_by_their_name(build):
    def are_v2(module):
        return {survey.content_name(p.detach()) in packaged for p in module.parameters()}

    packaged = survey.packaged_v2()
    assert are_v2(build(weights="v2")) == {True} and are_v2(build().tracker) == {True}
    assert False in are_v2(build())


@pytest.mark.parametrize(
    "name", [name for name in survey.modules() if name != "vocoder" and "causal" not in name]
)
def test_state_dicts_with_the_v1_weights_give_their_outputs(name):
    module, expected = restored(FIRST, name)
    for index, (now, then) in enumerate(zip(survey.digest(module), expected, strict=True)):
        if name in OTHER_LEVEL and index == 0:
            assert_close(now, then, atol=HALF_A_DECIBEL, rtol=0)
            assert relative_error(now, then) < 0.03
        elif name == "enhancer":  # It takes out the offset, which this clip has.
            assert relative_error(now - now.mean(), then - then.mean()) < 0.03
        else:
            assert relative_error(now, then) < (0.02 if name in OTHER_NOISE else 1e-3)


@torch.no_grad()
def test_a_vocoder_with_the_v1_weights_gives_its_spectra():
    vocoder, expected = restored(FIRST, "vocoder")
    for now, then in zip(survey.digest(vocoder), expected, strict=True):
        assert relative_error(now.std(), then.std()) < 0.03
    now = vocoder(survey.noisy_speech(16000))
    then = load_file(FIRST / "vocoded.safetensors")["melcep"].float()
    mel = pa.nn.MelSpectrum(pa.nn.Framing(16000))
    assert (mel(now).spectrum / mel(then).spectrum).log().abs().mean() < HALF_A_DECIBEL


def assert_whole_and_can_be_saved_again(path, tmp_path):
    recognizer, speech = pa.Recognizer.load(path), survey.noisy_speech(8000)
    state = [tensor.double() for tensor in recognizer.state_dict().values()]
    for key, saved in load_file(path).items():
        if key != "lexicon":  # Each saved tensor needs one of its own in the model.
            matches = [at for at, tensor in enumerate(state) if saved.double().equal(tensor)]
            assert matches, key
            del state[matches[0]]
    recognizer.with_frontend(learnable=recognizer.frontend.settings.learnable).save(tmp_path / "m")
    assert pa.Recognizer.load(tmp_path / "m")(speech)[0].equal(recognizer(speech)[0])


@pytest.mark.parametrize("name", ["packaged", "mfcc", "md-tunnel", "fbank-denoised"])
def test_recognisers_of_format_1_give_their_words(tmp_path, name):
    path = FIRST / f"{name}.safetensors"
    assert pa.Recognizer.load(path).transcribe(survey.noisy_speech(8000)) == [survey.WORDS]
    assert_whole_and_can_be_saved_again(path, tmp_path)


@pytest.mark.parametrize("name", ["md-tunnel", "composed", "phones"])
def test_recognisers_of_format_2_give_their_scores_words_and_confidences(tmp_path, name):
    path, then = (
        SECOND / f"{name}.safetensors",
        json.loads((SECOND / "recognized.json").read_text()),
    )
    recognizer = pa.Recognizer.load(path)
    scores = survey.digest(recognizer)[0][::10]
    assert relative_error(scores, torch.tensor(then[name]["scores"])) < 1e-4
    (words,) = recognizer.recognize(survey.noisy_speech(8000))
    for word, (*timed, confidence, tags, phones) in zip(words, then[name]["words"], strict=True):
        assert [*word, list(word.tags), list(map(list, word.phones))] == [*timed, tags, phones]
        assert word.confidence == pytest.approx(confidence, abs=1e-3)
    assert_whole_and_can_be_saved_again(path, tmp_path)


def released_folder(release, name, tmp_path):
    shutil.copytree(release / "features" / name, tmp_path / name)
    for path in (tmp_path / name).rglob("*"):
        if path.suffix in (".json", ".jsonl", ".scp"):
            path.write_text(path.read_text().replace("{folder}", str(tmp_path)))
    return tmp_path / name


def completed(pitchasr, release, name, tmp_path):
    """What today's release adds to the folder for a twin of its clip, and what the clip has."""
    folder, clip = released_folder(release, name, tmp_path), survey.place_clip(tmp_path)
    twin = shutil.copyfile(clip, tmp_path / "twin.flac")
    command = (survey.FOLDERS | survey.LATER_FOLDERS)[name]
    status, _, messages = pitchasr(*command, clip, twin, "--out", folder)
    assert status == 0 and "1 written, 1 already there" in messages
    read = {
        "npz": lambda key: next(iter(np.load(folder / f"{key}.npz").values())),
        "kaldi": lambda key: kaldiio.load_scp(str(folder / "feats.scp"))[key],
        "htk": lambda key: read_htk_features(folder / f"mask/{key}.htk").features,
        "flac": lambda key: soundfile.read(folder / f"{key}.flac")[0],
    }[name.rpartition("-")[2]]
    return read("twin"), read("clip")


@pytest.mark.parametrize("name", [*survey.FOLDERS, "enhance-flac"])
def test_folders_of_the_second_release_are_completed(pitchasr, tmp_path, name):
    assert relative_error(*completed(pitchasr, SECOND, name, tmp_path)) < 1e-3


@pytest.mark.parametrize("name", survey.FOLDERS)
def test_folders_of_the_first_release_are_completed_with_its_weights(pitchasr, tmp_path, name):
    """The clip has digital silence, which no longer counts towards its mean and its noise."""
    twin, clip = completed(pitchasr, FIRST, name, tmp_path)
    assert np.median(np.abs(twin - clip)[30:-30]) < 0.03 * np.abs(clip[30:-30]).mean()
    if name.startswith("mfcc"):
        twin, clip = twin - twin.mean(0), clip - clip.mean(0)
    if name == "md-tunnel-htk":
        mask = pa.frontend("md-tunnel", weights="v1")(pa.load_audio(survey.CLIP, 8000)[0]).mask
        assert relative_error(twin, mask[0].numpy()) < 1e-4 and relative_error(twin, clip) < 0.13
    else:
        assert relative_error(twin, clip) < 5e-3


@EVERY_RELEASE
@pytest.mark.parametrize("name", survey.FOLDERS)
def test_folders_are_read_back_for_training(release, name):
    folder, clip = (
        survey.HERE / release / "features" / name,
        pa.Clip("clip", torch.zeros(1), ("hi",)),
    )
    (item,), first = (
        (stored := pa.StoredFeatures(folder, [clip])),
        "f0" if "pitch" in name else "features",
    )
    if name.endswith("npz"):
        expected = np.load(folder / "clip.npz")[first]
    elif name.endswith("htk"):
        expected = read_htk_features(folder / "clip.htk").features
    else:
        ((_, expected),) = kaldiio.load_ark(str(next(folder.glob("feats.*.ark"))))
    assert np.array_equal(item[first], expected) and ("mask" in item) == name.endswith("htk")
    assert stored.lengths == [len(expected)] and stored.texts == [item["text"]] == ["hi"]


def test_alignment_json_keeps_its_fields_and_its_times(pitchasr, tmp_path):
    then = json.loads((SECOND / "features/align-json/clip.json").read_text())
    command = survey.LATER_FOLDERS["align-json"]
    now = json.loads(pitchasr(*command, survey.place_clip(tmp_path), "--out", "-")[1])
    assert now.keys() >= then.keys() and now["text"] == then["text"]
    for ours, theirs in zip(now["words"], then["words"], strict=True):
        assert ours.keys() >= theirs.keys() and ours["word"] == theirs["word"]
        assert ours["phones"][0].keys() >= theirs["phones"][0].keys()
        assert theirs["start"] < (ours["start"] + ours["end"]) / 2 < theirs["end"]
