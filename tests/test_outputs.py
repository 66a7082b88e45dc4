"""Files and streams as people ask for them."""

import csv
import io
import json

import kaldiio
import numpy as np
import pytest
import soundfile

import torch_pitchasr as pa
from tests.signals import spoken, write_corpus

CLIP = spoken(16000)[2]


@pytest.fixture
def speech(tmp_path):
    soundfile.write(tmp_path / "=a.wav", CLIP.waveform, 16000, "FLOAT")
    return tmp_path / "=a.wav"


def test_a_name_with_a_suffix_is_one_file_and_a_dash_is_standard_output(
    pitchasr, speech, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    expected = pa.pitch_tracker()(pa.load_audio(speech, 8000)[0]).f0[0]
    for name in "f0.csv", "f0.npz", "f0.ark":
        assert pitchasr("pitch", speech, "--out", name)[0] == 0
    rows = list(csv.DictReader((tmp_path / "f0.csv").read_text().splitlines()))
    printed = [
        line.split("\t")[2] for line in pitchasr("pitch", speech, "--out", "-")[1].splitlines()
    ]
    for f0 in (
        [row["f0"] for row in rows],
        printed,
        np.load("f0.npz")["f0"],
        dict(kaldiio.load_ark("f0.ark"))["=a"],
    ):
        np.testing.assert_allclose(np.array(f0, float), expected, atol=0.02)
    assert rows[0]["id"] == "'=a" and not [path for path in tmp_path.iterdir() if path.is_dir()]


@pytest.mark.parametrize(
    ("name", "subtype"), [("a.flac", "PCM_24"), ("a.wav", "FLOAT"), ("a.aiff", "PCM_16")]
)
def test_enhance_keeps_the_container_the_depth_and_if_asked_the_channels(
    pitchasr, tmp_path, name, subtype
):
    source, stereo = tmp_path / name, np.stack([CLIP.waveform, 0 * CLIP.waveform], 1)
    soundfile.write(source, stereo, 16000, subtype)
    assert pitchasr("enhance", source, "--out", tmp_path / "mono")[0] == 0
    assert (
        pitchasr("enhance", source, "--keep-channels", "--out", tmp_path / f"both-{name}")[0] == 0
    )
    for path, channels in (tmp_path / "mono" / name, 1), (tmp_path / f"both-{name}", 2):
        info = soundfile.info(path)
        assert (info.format, info.subtype) == (soundfile.info(source).format, subtype)
        assert (info.channels, info.frames) == (channels, len(stereo))
    left, right = soundfile.read(tmp_path / f"both-{name}")[0].T
    assert np.abs(right).max() < 1e-4 and np.corrcoef(left, stereo[:, 0])[0, 1] > 0.98


def test_audio_goes_to_standard_output(capfdbinary, speech):
    from torch_pitchasr.cli import main

    with pytest.raises(SystemExit, match="0"):
        main(["enhance", str(speech), "--out", "-"])
    assert len(soundfile.read(io.BytesIO(capfdbinary.readouterr().out))[0]) == len(CLIP.waveform)


def test_json_lines_and_sorted_ctm(pitchasr, tmp_path):
    clips = spoken()[::-1]
    corpus = write_corpus(tmp_path, clips)
    assert pitchasr("recognize", corpus, "--out", tmp_path / "a.jsonl")[0] == 0
    records = list(map(json.loads, (tmp_path / "a.jsonl").read_text().splitlines()))
    assert [record["text"] for record in records] == [" ".join(clip.words) for clip in clips]
    assert all(w["start"] < w["end"] and 0 < w["confidence"] <= 1 for w in records[0]["words"])
    rows = [
        line.split() for line in pitchasr("recognize", corpus, "--format", "ctm")[1].splitlines()
    ]
    assert len(rows) == 16 and rows == sorted(rows, key=lambda row: (row[0], float(row[2])))


def test_ctm_by_recording_has_its_name_side_and_clock(pitchasr, speech, tmp_path):
    tables = {"wav.scp": "r =a.wav", "segments": "u r 1.0 -1", "reco2file_and_channel": "r call B"}
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    own, placed = (
        pitchasr("recognize", tmp_path, "--format", "ctm", *more)[1].split()[-5:]
        for more in ([], ["--by-recording"])
    )
    assert placed[:2] == ["call", "B"] and float(placed[2]) == pytest.approx(float(own[2]) + 1)


def test_the_recorded_hop_is_the_true_one(speech, tmp_path):
    pa.extract(speech, pa.frontend("mfcc", 22050), tmp_path / "out", format="kaldi")
    settings = json.loads((tmp_path / "out/manifest.json").read_text())["settings"]
    assert settings["hop_duration"] == pytest.approx(220 / 22050, rel=1e-9)
    assert float((tmp_path / "out/frame_shift").read_text()) == pytest.approx(220 / 22050, rel=1e-9)
