"""Corpora in the layouts in which they are published."""

import json

import kaldiio
import numpy as np
import pytest
import soundfile

import torch_pitchasr as pa
from tests.signals import read_inputs
from tests.test_manifests import CUT, SUPERVISION

RAMP = np.arange(16000) / 32768


def lay_out(folder, files):
    """A text, or for None two seconds whose samples count up."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(folder / name, RAMP, 8000)
        else:
            (folder / name).write_text(text)
    return folder


def spans(source):
    """Each clip's first sample and the one past its last."""
    return [
        (round(32768 * c.waveform[0].item()), round(32768 * c.waveform[-1].item()) + 1)
        for c in pa.load_clips(source, 8000)
    ]


LAYOUTS = {
    "LibriSpeech": {
        "7/1/7-1.trans.txt": "7-1-0 ONE TWO\n7-1-1 OH\n",
        "7/1/7-1-0.flac": None,
        "7/1/7-1-1.flac": None,
    },
    "Common Voice": {
        "validated.tsv": 'client_id\tpath\tsentence\n7\ta.mp3\t"One, two.\n7\tb.mp3\tOh!"\n',
        "clips/a.mp3": None,
        "clips/b.mp3": None,
    },
    "Hugging Face": {
        "train/metadata.csv": "file_name,transcription,speaker\nd/a.wav,one two,7\nd/b.wav,oh,7\n",
        "train/d/a.wav": None,
        "train/d/b.wav": None,
    },
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_folder_brings_its_transcripts(tmp_path, name):
    clips = pa.load_clips(lay_out(tmp_path, LAYOUTS[name]), 8000)
    assert [(clip.words, clip.speaker) for clip in clips] == [(("one", "two"), "7"), (("oh",), "7")]


SEGMENT = {"file": "{data_root}/a.wav", "start": 4000, "stop": 12000}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.csv", "wav,start,stop,text\na.wav,0.5,1.5,oh\n"),
        ("m.csv", "audio,Begin Time (s),end_time,text\na.wav,0.5,1.5,oh\n"),
        ("m.csv", "audio,onset,offset,text\na.wav,0.5,1.5,oh\n"),
        ("m.csv", "path,start_ms,duration_ms,text\na.wav,500,1000,oh\n"),
        ("m.csv", "ID,duration,wav,start,stop,wrd\nu,1.0,$data_root/a.wav,4000,12000,oh\n"),
        ("m.json", json.dumps({"u": {"wav": SEGMENT, "length": 1, "words": "oh"}}, indent=1)),
    ],
)
def test_columns_that_look_like_times_cut(tmp_path, name, text):
    assert spans(lay_out(tmp_path, {"a.wav": None, name: text}) / name) == [(4000, 12000)]


@pytest.mark.parametrize("columns", ["start_frame,x", "mic_channel,x", "start,begin"])
def test_those_that_cannot_be_used_are_refused(tmp_path, columns):
    lay_out(tmp_path, {"m.csv": f"path,{columns}\na.wav,1,2\n"})
    with pytest.raises(ValueError, match=f"m.csv, line 2: .*{columns.partition(',')[0]}"):
        read_inputs(tmp_path / "m.csv")


def test_recordings_inside_a_kaldi_archive(tmp_path):
    recordings = {
        name: (8000, np.arange(first, 16000, dtype=np.int16))
        for name, first in (("a", 0), ("b", 100))
    }
    kaldiio.save_ark(str(tmp_path / "wav.ark"), recordings, scp=str(tmp_path / "wav.scp"))
    lay_out(tmp_path, {"segments": "u a 0.5 -1.0\nv b 0 1\n", "text": "u oh\nv oh\n"})
    assert spans(tmp_path) == [(4000, 16000), (100, 8100)]


def test_a_cut_has_only_its_own_words_in_order_of_time(tmp_path):
    def said(text, start, duration=0.5, channel=1):
        return SUPERVISION | {
            "id": text,
            "text": text,
            "start": start,
            "duration": duration,
            "channel": channel,
        }

    parts = said("two", 1), said("before", -0.9, 1), said("one", 0.2), said("other", 0.5, channel=0)
    lay_out(tmp_path, {"cuts.jsonl": json.dumps(CUT | {"supervisions": parts})})
    assert read_inputs(tmp_path / "cuts.jsonl")[0].words == ("one", "two")


def test_links_are_followed_once_and_other_files_are_counted(tmp_path, caplog):
    lay_out(
        tmp_path,
        {"corpus/a.wav": None, "corpus/a.pdf": "", "elsewhere/b.wav": None, "up.wav": None},
    )
    for name, target in {
        "linked": "elsewhere",
        "twice": "elsewhere",
        "loop": "corpus",
        "up": "",
    }.items():
        (tmp_path / "corpus" / name).symlink_to(tmp_path / target)
    assert [utterance.id for utterance in read_inputs(tmp_path / "corpus")] == ["a", "b"]
    assert "passed over 1 file that is not audio (1 .pdf)" in caplog.text
