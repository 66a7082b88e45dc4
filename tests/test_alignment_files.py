"""The files that aligners read and write."""

import html
import json
import re

import pytest
import soundfile
import torch
from praatio import textgrid
from praatio.data_points import open2DPointObject

import torch_pitchasr as pa
from tests.signals import spoken, vowel
from torch_pitchasr.io.captions import cues_of
from torch_pitchasr.io.scripts import read_script
from torch_pitchasr.io.subtitles import Cue, Subtitles, subtitles_of
from torch_pitchasr.search.words import Word
from torch_pitchasr.text.tokens import tokenize

CLIPS = spoken(16000)
BOTH = torch.cat([CLIPS[0].waveform, CLIPS[2].waveform])
SEAM, END = len(CLIPS[0].waveform) / 16000, len(BOTH) / 16000


def write(path, waveform, **beside):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, waveform.numpy(), 16000)
    for suffix, text in beside.items():
        path.with_suffix(f".{suffix}").write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
    return path


def write_grid(path, **tiers):
    grid = textgrid.Textgrid(0, END)
    for name, entries in tiers.items():
        grid.addTier(textgrid.IntervalTier(name, entries, 0, END))
    grid.save(str(path), "short_textgrid", True)


def tiers_of(path):
    return {t.name: t.entries for t in textgrid.openTextgrid(str(path), False).tiers}


def test_transcripts_beside_recordings_in_speaker_folders(pitchasr, tmp_path):
    corpus, out = tmp_path / "corpus", tmp_path / "out"
    write(corpus / "ann/1.wav", CLIPS[0].waveform, lab="Two 9 five one seven Sikks.\r\n")
    write(
        corpus / "bob/1.wav",
        CLIPS[2].waveform,
        txt="0 46797 Eight six zero three five.".encode("utf-16"),
    )
    write(corpus / "bob/wrong.wav", CLIPS[2].waveform, txt="a quick brown fox jumps over it")
    write(corpus / "bob/broken.wav", CLIPS[2].waveform, txt="café".encode("latin-1"))
    status, _, messages = pitchasr("align", corpus, "--out", out, "--scores", tmp_path / "s.jsonl")
    assert status == 1 and "broken.txt, line 1: not utf-8" in messages and "3 written" in messages
    assert "wrong.wav: its transcript fits badly" in messages and "passed over" not in messages
    assert [e.label for e in tiers_of(out / "ann_1.TextGrid")["words"]][1::4] == ["9", "sikks"]
    assert tiers_of(out / "wrong.TextGrid")["unspoken"][0].label.startswith("a quick")
    for listing in out / "index.jsonl", tmp_path / "s.jsonl":
        scores = {r["id"]: r["score"] for r in map(json.loads, listing.read_text().splitlines())}
        assert scores["wrong"] < 0.1 and min(scores["ann_1"], scores["bob_1"]) > 0.7
    assert (out / "guessed.dict").read_text().startswith("sikks S IH K S\n")
    assert not pa.Recognizer.english(["sikks"], pronunciations=out / "guessed.dict").guessed

    (corpus / "bob/wrong.txt").write_text("8 6 0 3 5")
    assert "1 written, 2 already there" in pitchasr("align", corpus, "--out", out)[2]
    assert pitchasr("pitch", corpus, "--out", tmp_path / "pitch")[0] == 0
    clips = pa.load_clips(corpus, 16000, pa.Reading(encoding="latin-1"))
    assert [(c.speaker, c.words[0]) for c in clips[:2]] == [("ann", "two"), ("bob", "eight")]


def test_a_textgrid_gives_each_speaker_turns_and_tiers(pitchasr, tmp_path):
    audio = write(tmp_path / "talk.wav", BOTH)
    given, out = audio.with_suffix(".TextGrid"), tmp_path / "out/talk.TextGrid"
    bob = [(0, 0.01, "um"), (SEAM, END, "86035")]
    write_grid(given, Ann=[(0, SEAM, "two nine five one seven six")], Bob=bob, notes=[(0, 1, "x")])
    status, _, messages = pitchasr("align", audio, "--out", given)
    assert status == 2 and "would replace the input" in messages
    assert pitchasr("align", audio, "--out", out)[0] == 0
    tiers = tiers_of(out)
    assert sorted(tiers) == [
        "Ann - phones",
        "Ann - words",
        "Bob - phones",
        "Bob - unspoken",
        "Bob - words",
    ]
    (alone,) = pa.Recognizer.english().align(CLIPS[2].waveform, ["86035"])
    assert tiers["Bob - words"][0][:2] == pytest.approx(
        (SEAM + alone[0].start, SEAM + alone[0].end), abs=1e-3
    )
    assert sorted(read_script(out).text.split("\n")) == ["86035", "two nine five one seven six"]
    given.write_text("File type = nonsense")
    assert "talk.TextGrid: not a TextGrid" in pitchasr("align", audio, "--out", out)[2]


def test_ljspeech_by_its_folder_or_its_table(pitchasr, tmp_path):
    write(tmp_path / "wavs/LJ001-0001.wav", CLIPS[0].waveform)
    write(tmp_path / "wavs/LJ001-0002.wav", CLIPS[2].waveform)
    (tmp_path / "metadata.csv").write_text(
        'LJ001-0001|"295176|"two nine five one seven six|\n||\nLJ001-0002|86035\n'
    )
    for given in tmp_path, tmp_path / "metadata.csv":
        status, printed, _ = pitchasr("align", given, "--format", "json", "--out", "-")
        found = {
            r["id"]: (r["text"], r["score"] > 0.7) for r in map(json.loads, printed.splitlines())
        }
        assert status == 0
        assert found == {
            "LJ001-0001": (" ".join(CLIPS[0].words), True),
            "LJ001-0002": ("86035", True),
        }


def test_text_is_a_file_or_the_words_and_a_missing_file_is_an_error(pitchasr, tmp_path):
    audio = write(tmp_path / "a.wav", CLIPS[2].waveform)
    (tmp_path / "said.txt").write_text("Eight six,\nzero 3 5.\n")
    ctms = [
        pitchasr("align", audio, "--text", text, "--format", "ctm", "--out", "-")[1]
        for text in (tmp_path / "said.txt", "eight six zero 3 5")
    ]
    assert ctms[0] == ctms[1] and ctms[0].split()[4::5] == ["eight", "six", "zero", "3", "5"]
    status, _, messages = pitchasr("align", audio, "--text", "missing.txt", "--out", "-")
    assert status == 2 and "missing.txt: No such file" in messages


SRT = """1
00:10:00,000 --> 00:10:02,000
{\\an8}ANN: <i>Two nine five</i>
one seven six!

2
00:10:02,500 --> 00:10:03,000
The weather in the mountains changes

3
00:10:07,000 --> 00:10:09,000
86035
"""
VTT = """WEBVTT - a title

NOTE nobody says this

first
10:00.000 --> 10:02.000 align:start
<v Ann>Two nine five</v> <00:10:01.000>one seven&nbsp;six!

10:02.500 --> 10:03.000
The weather in the mountains changes

last
10:07.000 --> 10:09.000
86035
"""


@pytest.mark.parametrize(("given", "content"), [("srt", SRT), ("vtt", VTT)])
@pytest.mark.parametrize("wanted", ["srt", "vtt"])
def test_subtitles_get_new_times_and_keep_the_rest(pitchasr, tmp_path, given, content, wanted):
    audio, out = write(tmp_path / "a.wav", BOTH, **{given: content}), tmp_path / f"new.{wanted}"
    assert pitchasr("align", audio, "--text", audio.with_suffix(f".{given}"), "--out", out)[0] == 0
    (words,) = pa.Recognizer.english().align(BOTH, [CLIPS[0].words + CLIPS[2].words])
    first, unspoken, last = Subtitles(out.read_text()).cues
    expected = words[0].start, words[5].end, words[6].start, words[-1].end, words[0].start + 2.5
    assert (*first[:2], *last[:2], unspoken.start) == pytest.approx(expected, abs=0.011)
    assert first.text.split() == ["Two", "nine", "five", "one", "seven", "six!"]
    if given == wanted:
        times = re.compile(r"[\d:.,]+ --> [\d:.,]+")
        assert times.sub("", out.read_text()) == times.sub("", content)


def test_cues_made_from_text_hold_all_of_it_in_two_short_lines():
    text = "“Dr. Li — who was 3 — came. " + "And then another word came along, " * 6 + "done.”"
    words = [Word(t.word, n / 3, n / 3 + 0.3, text=t.text) for n, t in enumerate(tokenize(text))]
    cues = cues_of(text, words)
    assert " ".join(cue.text for cue in cues).split() == text.split()
    assert cues[0].text == "“Dr. Li — who was 3 — came." and len(cues) == 4
    assert all(len(line) <= 42 for cue in cues for line in cue.text.split("\n", 1))


def test_users_text_stays_text_in_subtitles():
    typed = "<b>1</b> & {\\an8} 00:00:01,000 --> 00:00:02,000"
    vtt, srt = (subtitles_of([Cue(1, 2, typed)], format) for format in ("vtt", "srt"))
    assert (
        html.unescape(vtt.splitlines()[-1]) == srt.splitlines()[-1].replace("\u2060", "") == typed
    )
    for content in vtt, srt:
        assert content.count("-->") == 1 and "<b>" not in content


def test_a_pitch_tier_has_a_point_for_each_voiced_frame(pitchasr, tmp_path):
    audio = write(tmp_path / "a.wav", vowel(16000))
    assert pitchasr("pitch", audio, "--out", tmp_path / "a.PitchTier")[0] == 0
    assert pitchasr("pitch", audio, "--format", "pitchtier", "--out", tmp_path / "all")[0] == 0
    assert (tmp_path / "all/a.PitchTier").read_text() == (tmp_path / "a.PitchTier").read_text()
    rows = [line.split("\t") for line in pitchasr("pitch", audio)[1].splitlines()]
    voiced = torch.tensor([[float(time), float(f0)] for _, time, f0, _ in rows if float(f0)])
    points = torch.tensor(open2DPointObject(str(tmp_path / "a.PitchTier")).pointList)
    assert len(points) > 30 and torch.allclose(points, voiced, atol=0.01)
    assert pitchasr("extract", audio, "--out", tmp_path / "b.PitchTier")[0] == 2
