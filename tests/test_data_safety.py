"""No job destroys or doubles what a user has."""

import json
import shutil

import kaldiio
import numpy as np
import pytest
import soundfile

import torch_pitchasr as pa
from tests.signals import spoken, tone_words, write_corpus
from torch_pitchasr.io import praat
from torch_pitchasr.search.words import Phone, Word, without_overlaps

CLIPS = tone_words(4)


def put(path, clip=CLIPS[0]):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, clip.waveform, 8000)
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def listed(folder):
    return [json.loads(line)["id"] for line in (folder / "index.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("out", ["in/clean", "in", "link/clean"])
def test_enhance_never_takes_its_own_output_for_an_input(tmp_path, out):
    for name in "ab":
        put(tmp_path / f"in/speaker/{name}.flac")
    (tmp_path / "link").symlink_to(tmp_path / "in")
    reports = [pa.enhance(tmp_path / "in", tmp_path / out)[:2] for _ in range(3)]
    assert reports == [(2, 0), (0, 2), (0, 2)] and listed(tmp_path / out) == ["a", "b"]
    with pytest.raises(ValueError, match="every input was written there"):
        pa.enhance(tmp_path / out / "a.flac", tmp_path / out)


def test_no_output_takes_the_place_of_a_file_that_it_did_not_write(tmp_path):
    pa.enhance(put(tmp_path / "in/a.flac"), out := tmp_path / "out")
    put(out / "b.flac", CLIPS[1])
    before = contents(tmp_path)
    for inputs in out, put(tmp_path / "in/b.flac"):
        with pytest.raises(ValueError, match=r"b\.flac was not written by this job"):
            pa.enhance(inputs, out)
    assert contents(tmp_path).items() >= before.items()


def test_a_manifest_that_is_called_like_our_index_is_spared(tmp_path):
    put(tmp_path / "a.wav")
    (tmp_path / "index.jsonl").write_text('{"path": "a.wav"}\n')
    with pytest.raises(ValueError, match=r"index\.jsonl was not written by this job"):
        pa.extract(tmp_path / "index.jsonl", pa.frontend("fbank"), tmp_path)


@pytest.mark.parametrize("together", [True, False])
def test_a_new_file_with_a_known_stem_neither_doubles_nor_replaces_the_old(tmp_path, together):
    front, out = pa.frontend("fbank"), tmp_path / "out"
    for speaker, clip in zip(("anna", "bob"), CLIPS, strict=False):
        added = put(tmp_path / "in" / speaker / "take.flac", clip)
        assert pa.extract(tmp_path / "in" if together else added, front, out, format="kaldi").done
    saved = kaldiio.load_scp(str(out / "feats.scp"))
    assert list(saved) == listed(out) == ["bob_take", "take"]
    for name, speaker in ("take", "anna"), ("bob_take", "bob"):
        expected = front(pa.load_audio(tmp_path / "in" / speaker / "take.flac")[0]).features[0]
        np.testing.assert_allclose(saved[name], expected, atol=1e-4)
    assert pa.extract(tmp_path / "in", front, out, format="kaldi")[:2] == (0, 2)


def test_a_corpus_that_was_moved_copied_or_linked_keeps_its_ids(tmp_path):
    front, out = pa.frontend("fbank"), tmp_path / "out"
    put(tmp_path / "first/a.flac")
    (tmp_path / "first/b.flac").symlink_to("a.flac")
    for _ in range(2):
        pa.extract(tmp_path / "first", front, out)
    pa.extract(shutil.copytree(tmp_path / "first", tmp_path / "copy"), front, out)
    pa.extract(shutil.move(tmp_path / "copy", tmp_path / "moved"), front, out)
    assert listed(out) == ["a", "b"]


@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("pitch in --out in/metadata.csv", {"metadata.csv": "file_name,text\na.wav,up"}),
        ("pitch in/l.txt --out link/../in/l.txt", {"l.txt": "a.wav"}),
        ("recognize in --out link/text", {"wav.scp": "a a.wav", "text": "a up"}),
        ("recognize in/l.txt --format text --out in/a.wav", {"l.txt": "a.wav"}),
        ("recognize in/a.wav --words in/w.txt --out in/w.txt", {"w.txt": "yes"}),
        ("align in --out in/metadata.jsonl", {"metadata.jsonl": '{"file_name": "a.wav"}'}),
        ("train in --out in/1.trans.txt", {"1.trans.txt": "a up"}),
        ("plot in/a.wav --out link/a.wav", {}),
    ],
)
def test_out_never_replaces_what_was_read(pitchasr, tmp_path, monkeypatch, command, files):
    monkeypatch.chdir(tmp_path)
    put(tmp_path / "in/a.wav")
    (tmp_path / "link").symlink_to("in")
    for name, text in files.items():
        (tmp_path / "in" / name).write_text(text + "\n")
    before, (status, _, messages) = contents(tmp_path), pitchasr(*command.split())
    assert status == 2 and "would replace the input" in messages and contents(tmp_path) == before


@pytest.mark.parametrize(
    "command",
    [
        "extract f.npy",
        "pitch f0.json",
        "enhance a.npz",
        "align a.wav",
        "recognize a.xlsx",
        "resynth a.wav",
    ],
)
def test_a_suffix_of_a_format_that_is_not_written_is_refused(pitchasr, tmp_path, command):
    name, out = command.split()
    status, _, messages = pitchasr(name, put(tmp_path / "in.flac"), "--out", tmp_path / out)
    assert status == 2 and "does not write" in messages and not (tmp_path / out).exists()


def test_a_folder_may_have_a_dot_in_its_name(pitchasr, tmp_path):
    assert pitchasr("pitch", put(tmp_path / "a.flac"), "--out", tmp_path / "run.v2")[0] == 0
    assert (tmp_path / "run.v2/a.npz").is_file()


@pytest.mark.parametrize("command", [["recognize"], ["recognize", "--by-recording"], ["align"]])
def test_ctm_names_the_chosen_channel(pitchasr, tmp_path, command):
    clip = spoken()[2]
    soundfile.write(tmp_path / "call.wav", clip.waveform[:, None].repeat(1, 2), 8000)
    (tmp_path / "m.csv").write_text(f"path,text\ncall.wav,{' '.join(clip.words)}\n")
    for channel in 0, 1:
        options = "--channel", channel, "--format", "ctm", "--out", "-"
        rows = pitchasr(*command, tmp_path / "m.csv", *options)[1].splitlines()
        assert [row.split()[1] for row in rows] == [str(channel + 1)] * 5


def test_words_from_two_windows_are_parted_and_fit_a_textgrid():
    words = [Word("a", 0.1, 0.5), Word("b", 0.49, 0.8), Word("c", 0.7, 0.79), Word("d", 0.9, 1)]
    for word in words:
        word.phones = (
            Phone("x", word.start, word.start + 0.01),
            Phone("y", word.start + 0.01, word.end),
        )
    with pytest.raises(ValueError, match="cannot hold these times"):
        praat.textgrid({"words": words}, {}, 1.0)
    parted = without_overlaps(words)
    assert [word.start for word in parted] == [0.1, 0.5, 0.8, 0.9] and parted[1].end == 0.8
    phones = [phone for word in parted for phone in word.phones]
    assert praat.textgrid({"words": parted, "phones": phones}, {}, 1.0).count(b'"x"') == 4


def test_one_file_that_cannot_be_aligned_or_written_costs_no_other(pitchasr, tmp_path, monkeypatch):
    clips = spoken()
    corpus = write_corpus(tmp_path / "in", [clips[0]._replace(words=("eleven",)), *clips[1:]])

    def failing(tiers, *rest, textgrid=praat.textgrid):
        is_doubled = tiers["words"][0].word == clips[1].words[0]
        return textgrid({"words": tiers["words"] * (1 + is_doubled)}, *rest)

    monkeypatch.setattr(praat, "textgrid", failing)
    model = pa.recognizer.PACKAGED_MODEL
    status, _, messages = pitchasr("align", corpus, "--model", model, "--out", tmp_path / "out")
    assert status == 1 and "'eleven'" in messages and "cannot hold these times" in messages
    assert "1 written" in messages and listed(tmp_path / "out") == [clips[2].id]
