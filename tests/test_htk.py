import struct

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.mutations import SEEDED, mutated
from tests.signals import spoken
from torch_pitchasr.io.htk_features import htk_bytes, read_htk_features
from torch_pitchasr.io.htk_models import read_htk_models, write_htk_models
from torch_pitchasr.io.transcripts import MLF_HEADER, Word, mlf_entry, read_htk_labels

MODEL = b"""~o <STREAMINFO> 1 2 <VECSIZE> 2<NULLD><FBANK_D><DIAGC>
~s "shared" <NumMixes> 2 <Mixture> 1 0.25 <Mean> 2 0 1 <Variance> 2 1 2
<Mixture> 2 0.75 <Mean> 2 2 3 <Variance> 2 3 4
~h "sil" <BeginHMM> <NumStates> 3 <State> 2 ~s "shared" <TransP> 3 0 1 0 0 0.5 0.5 0 0 0 <EndHMM>
"""


def test_htk_features_are_read(data):
    files = sorted(data.glob("formats/htk_kaldi/test.wav.*_htk.*"))
    assert {read_htk_features(path).features.shape for path in files} == {(142, 39), (142, 23)}
    features, hop, kind = read_htk_features(data / "formats/htk_kaldi/test.wav.fea_htk.1")
    assert (hop, kind) == (0.01, "MFCC_D_A_0")
    assert_close(
        pa.functional.deltas(torch.tensor(features[None, :, :13]))[0],
        torch.tensor(features[:, 13:26]),
        atol=1e-4,
        rtol=0,
    )


def test_compressed_features_are_expanded(tmp_path):
    body = struct.pack(">4f4h", 2, 4, 10, 0, 2, 8, -10, -4)
    (tmp_path / "a").write_bytes(struct.pack(">iiHH", 6, 100000, 4, 7 | 0o2000) + body)
    assert read_htk_features(tmp_path / "a").features.tolist() == [[6, 2], [0, -1]]


def test_htks_models_give_htks_score_on_htks_features(data):
    folder = data / "formats/htk_model"
    hmm, kind = read_htk_models([folder / "hmmsdef.hmm"])
    assert (kind, hmm.words) == ("MFCC_D_A_0", ["hai", "iie"])
    _, start, end = read_htk_labels(folder / "reco.mlf")["hai1"][4]
    features = read_htk_features(folder / "hai1.mfc").features[
        round(100 * start) : round(100 * end)
    ]
    scores = hmm(torch.tensor(features)[None])
    scores[..., list(dict(hmm.units)["<sil>"])] = -1e9
    best, _ = hmm.best_path(scores, torch.tensor([len(features)]), hmm.transcript_graphs([["hai"]]))
    stated = next(
        line for line in (folder / "reco.mlf").read_text().splitlines() if " hai " in line
    )
    assert best.item() == pytest.approx(float(stated.split()[-1]), rel=1e-4)


def test_macros_and_tied_states(data):
    hmm, _ = read_htk_models([data / "formats/htk_mmf" / name for name in ("macros", "hmmdefs")])
    units = dict(hmm.units)
    assert units["<sp>"] == units["<sil>"][1:2] and len(hmm.words) > 60


def test_label_files_are_read(data):
    folder = data / "formats/htk_model"
    assert read_htk_labels(folder / "hai1.lab") == {
        "hai1": [("sil", 0, 0.4), ("hai", 0.4, 0.7025), ("sil", 0.7025, 1.38)]
    }
    assert read_htk_labels(folder / "reco.mlf")["hai1"][4] == ("hai", 4.58, 8.26)
    assert len(read_htk_labels(folder / "rec.mlf")) > 1
    assert read_htk_labels(folder / "ref.mlf")["label"][0].word == "hai1.lab"


def test_what_we_write_is_read_back(tmp_path):
    words = [Word("one", 0.25, 0.5), Word("2", 0.5, 1), Word('it"s', 1, 2), Word(".", 2, 3)]
    (tmp_path / "a.mlf").write_text(MLF_HEADER + mlf_entry('a "b".c', words) + mlf_entry("d", []))
    assert read_htk_labels(tmp_path / "a.mlf") == {'a "b".c': words, "d": []}


def test_exported_models_score_the_same_and_take_masks(tmp_path):
    original, waveform = pa.Recognizer.load(), spoken()[0].waveform[None]
    for model in (original, original.with_frontend("md-tunnel")):
        write_htk_models(tmp_path / "models", model.hmm)
        name, weights = model.frontend.name, model.frontend.settings.weights
        imported = pa.Recognizer.from_htk([tmp_path / "models"], name, weights=weights)
        # HTK's file has no place for the mask network, which was trained with the Gaussians.
        imported.frontend.load_state_dict(model.frontend.state_dict())
        assert_close(imported(waveform), model(waveform), atol=1e-3, rtol=1e-4)
        assert_close(imported.hmm.log_transitions, model.hmm.log_transitions)


def test_fbank_models_are_moved_to_our_scale(tmp_path):
    (tmp_path / "m").write_bytes(MODEL)
    imported = pa.Recognizer.from_htk([tmp_path / "m"], "fbank", n_mels=1)
    assert imported.frontend.settings.speech_level is None
    noise = 1000 * torch.randn(40000)
    # HTK's own analysis: an unscaled FFT of the frame's length, under a triangle in mels.
    frames = (noise[1:] - 0.97 * noise[:-1]).unfold(0, 256, 80) * torch.hamming_window(256, False)
    mels = np.log1p(np.array([64, 4000, *np.arange(129) * 31.25]) / 700)
    triangle = np.interp(mels[2:], [mels[0], mels[:2].mean(), mels[1]], [0, 1, 0])
    theirs = np.log(torch.fft.rfft(frames).abs().numpy() @ triangle).mean()
    shift = imported.frontend(noise[None] / 32768).features[0, :, 0].mean().item() - theirs
    means = imported.hmm.mixtures[0].means[0].flatten().tolist()
    assert means == pytest.approx([shift, 1, 2 + shift, 3], abs=0.07)


def test_cepstral_models_are_refused_for_masks(data):
    with pytest.raises(ValueError, match="no front end here computes MFCC_D_A_0"):
        pa.Recognizer.from_htk([data / "formats/htk_model/hmmsdef.hmm"], "md-tunnel")


@settings(SEEDED)
@given(
    model=mutated(MODEL),
    features=mutated(htk_bytes(np.ones((3, 2)), 0.01)),
    labels=mutated(b'#!MLF!#\n"*/a.lab"\n0 10 one\n.\n'),
)
def test_mutated_files_are_read_or_refused_by_name(tmp_path, model, features, labels):
    path = tmp_path / "mutant"
    for content, read in (
        (model, lambda p: read_htk_models([p])),
        (features, read_htk_features),
        (labels, read_htk_labels),
    ):
        path.write_bytes(content)
        try:
            read(path)
        except ValueError as error:
            assert "mutant" in str(error)


def test_octal_escapes_are_utf8_and_only_the_first_alternative_counts(tmp_path):
    (tmp_path / "a.lab").write_text("0 100 f\\303\\274nf\n///\n0 100 vier\n")
    assert [label.word for label in read_htk_labels(tmp_path / "a.lab")["a"]] == ["fünf"]
