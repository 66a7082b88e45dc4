import json
import shutil

import jiwer
import numpy as np
import pytest
import soundfile
import torch

import torch_pitchasr as pa
from tests.signals import spoken, tone_words, write_corpus
from torch_pitchasr.io.transcripts import read_htk_labels

CLIPS = spoken()


@pytest.fixture
def digits(tmp_path):
    return write_corpus(tmp_path / "digits", CLIPS)


@pytest.fixture
def noises(tmp_path):
    (tmp_path / "noises").mkdir()
    soundfile.write(tmp_path / "noises/[red] $\\x$.flac", torch.randn(30000) / 10, 11025)
    return tmp_path / "noises"


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_demo_shows_the_mask_helping(pitchasr, tmp_path):
    status, out, _ = pitchasr("demo", "--out", tmp_path / "demo.png")
    rows = {
        label: [line[16:] for line in out.splitlines() if line[2:16].strip() == label]
        for label in ("spoken", "with mask", "without mask")
    }
    assert status == 0 and is_png(tmp_path / "demo.png") and out.count("Synthetic voice") == 3
    masked, plain = (jiwer.wer(rows["spoken"], rows[k]) for k in ("with mask", "without mask"))
    assert masked < min(0.1, plain)
    assert "  heard         please turn on the kitchen lights\n" in out.partition("Synthetic")[0]
    assert "  other speech  (nothing)" in out


def test_recognize_names_what_it_skips_and_finishes_the_rest(pitchasr, digits):
    (digits.parent / "corrupt.wav").write_text("RIFF")
    (digits.parent / "empty.wav").touch()
    soundfile.write(digits.parent / "brief.wav", np.zeros(9), 8000)
    status, out, err = pitchasr("recognize", digits.parent, "missing.wav")
    assert status == 1
    assert out.splitlines() == [f"{clip.id}\t{' '.join(clip.words)}" for clip in CLIPS]
    for cause in (
        "corrupt.wav: damaged",
        "empty.wav: the file is empty",
        "brief.wav: the audio is shorter",
        "missing.wav: No such file",
    ):
        assert cause in err


def test_timed_transcripts(pitchasr, digits, tmp_path):
    assert pitchasr("recognize", digits, "--format", "mlf", "--out", tmp_path / "a.mlf")[:2] == (
        0,
        "",
    )
    words = read_htk_labels(tmp_path / "a.mlf")[CLIPS[0].id]
    lines = pitchasr("recognize", digits, "--format", "ctm")[1].splitlines()
    assert lines[: len(words)] == [
        f"{CLIPS[0].id} 1 {a:.3f} {b - a:.3f} {word}" for word, a, b in words
    ]


def test_extract_keeps_inputs_with_one_base_name_apart(pitchasr, digits, tmp_path):
    shutil.copytree(digits.parent, tmp_path / "again")
    arguments = (
        "extract",
        digits.parent,
        tmp_path / "again",
        "--frontend",
        "mfcc",
        "--set",
        "deltas=0",
        "--out",
        tmp_path / "out",
    )
    assert pitchasr(*arguments)[0] == 0
    assert [np.load(path)["features"].shape[1] for path in (tmp_path / "out").glob("*.npz")] == [
        13
    ] * 6
    assert "0 written, 6 already there" in pitchasr(*arguments)[2]
    assert pitchasr(*arguments, "--with", "mask")[::2] == (
        2,
        "pitchasr: error: mfcc computes no mask; md-tunnel has every extra\n",
    )


def test_pitch_prints_what_it_would_save(pitchasr, digits, tmp_path):
    path = digits.with_name(f"{CLIPS[0].id}.wav")
    printed = np.array(
        [line.split("\t")[1:] for line in pitchasr("pitch", path)[1].splitlines()], float
    )
    pitchasr("pitch", path, "--out", tmp_path / "out")
    saved = np.load(tmp_path / "out" / f"{CLIPS[0].id}.npz")
    np.testing.assert_allclose(
        printed.T, [saved["times"], saved["f0"], saved["voicing"]], atol=0.01
    )


def test_train_convert_and_evaluate(pitchasr, tmp_path, noises):
    corpus, model = write_corpus(tmp_path / "tones", tone_words(16)), tmp_path / "model.safetensors"
    options = (
        "--frontend",
        "md-edges",
        "--states",
        5,
        "--mixtures",
        2,
        "--noise",
        noises,
        "--snr",
        30,
    )
    assert pitchasr("train", corpus, "--out", model, *options)[0] == 0
    assert pitchasr("convert", model, "--out", tmp_path / "hmmdefs")[0] == 0
    assert (
        pitchasr("convert", tmp_path / "hmmdefs", "--frontend", "md-edges", "--out", model)[0] == 0
    )
    status, out, _ = pitchasr(
        "evaluate",
        corpus,
        "--model",
        model,
        "--noise",
        noises,
        "--snr",
        30,
        "--out",
        tmp_path / "scores",
    )
    results = json.loads((tmp_path / "scores/results.json").read_text())
    assert status == 0 and "[red] $\\x$" in out and "100.0\u00b10.0" in out
    assert results["mean"]["value"] == 100 and is_png(tmp_path / "scores/accuracy.png")
    assert "u0: unknown word" in pitchasr("evaluate", corpus)[2]
    assert "no transcript" in pitchasr("evaluate", corpus.parent)[2]


def test_mix_plot_enhance_and_tune(pitchasr, digits, noises, tmp_path):
    speech, noisy = digits.with_name(f"{CLIPS[0].id}.wav"), tmp_path / "$\\noisy$.wav"
    assert pitchasr("mix", speech, *noises.iterdir(), "--snr", 0, "--out", noisy)[0] == 0
    assert pitchasr("plot", noisy, "--out", tmp_path / "a.png")[0] == 0 and is_png(
        tmp_path / "a.png"
    )
    assert pitchasr("enhance", noisy, "--out", tmp_path / "clear.wav")[0] == 0
    clean, mixed, cleared = (
        pa.load_audio(path)[0] for path in (speech, noisy, tmp_path / "clear.wav")
    )
    assert (cleared - clean).norm() < 0.6 * (mixed - clean).norm()
    status, out, _ = pitchasr(
        "tune",
        digits,
        "--frontend",
        "md-tunnel",
        "--set",
        "threshold=30",
        "--steps",
        12,
        "--out",
        tmp_path / "tuned",
    )
    assert status == 0 and "threshold: 30. ->" in out and "dev accuracy on 1 utterances" in out
    assert pa.Recognizer.load(tmp_path / "tuned").frontend.settings.threshold < 30
    assert is_png(tmp_path / "tuned.png")


def test_resynth_leaves_what_cannot_be_scored_out_of_the_mean(pitchasr, tmp_path):
    corpus = write_corpus(
        tmp_path / "in", [*spoken(16000)[:2], pa.Clip("hush", torch.zeros(9000), (), "$_x")], 16000
    )
    status, out, err = pitchasr(
        "resynth", corpus, "--vocoder", "harmonic", "--by", "speaker", "--out", tmp_path / "out"
    )
    scores = json.loads((tmp_path / "out/scores.json").read_text())["systems"]["harmonic"]
    assert (
        status == 1
        and "hush.wav" in err
        and "speaker=awb" in out
        and is_png(tmp_path / "out/scores.png")
    )
    assert scores["summary"]["all"]["pesq_nb"]["files"] == 2
    assert scores["summary"]["all"]["pesq_nb"]["mean"] == pytest.approx(
        np.mean([f["pesq_nb"] for f in scores["files"].values()])
    )
    assert soundfile.info(tmp_path / "out/harmonic/hush.wav").frames == 9000


def test_a_penalty_that_is_no_number_is_refused_in_one_line(pitchasr, tmp_path):
    corpus = write_corpus(tmp_path, CLIPS[:1])
    status, output, messages = pitchasr("recognize", corpus, "--word-penalty", "nan")
    assert (status, output) == (2, "") and messages.count("\n") == 1 and "finite" in messages
