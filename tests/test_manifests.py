import gzip
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.mutations import SEEDED, mutated
from tests.signals import read_inputs

CSV = "path,text,speaker\nsub dir/café.wav,one two,ann\nb.wav,oh,bo\n"
JSONL = """\
{"audio_filepath": "sub dir/café.wav", "duration": 1.5, "text": "one two", "speaker": "ann"}
{"audio_filepath": "b.wav", "text": "oh", "speaker": "bo"}
"""
RECORDING = {
    "id": "r",
    "sources": [{"type": "file", "channels": [0, 1], "source": "b.wav"}],
    "duration": 9,
}
SUPERVISION = {
    "id": "s",
    "recording_id": "r",
    "start": 1,
    "duration": 2,
    "channel": 1,
    "text": "Oh",
    "speaker": "bo",
    "gender": "m",
}
CUT = {
    "id": "s",
    "start": 1,
    "duration": 2,
    "channel": 1,
    "supervisions": [SUPERVISION | {"start": 0}],
    "recording": RECORDING,
}

SAVED_AS = {
    "plain.csv": CSV.encode(),
    "bom.csv": CSV.encode("utf-8-sig"),
    "utf16.tsv": CSV.replace(",", "\t").encode("utf-16"),
    "unmarked-utf16.txt": CSV.replace(",", "\t").encode("utf-16-be"),
    "crlf.csv": CSV.replace("\n", "\r\n").encode(),
    "semicolons.csv": ("sep=;\n" + CSV.replace(",", ";")).encode(),
    "title.csv": ("My corpus, spring,\n\n" + CSV.replace("ann\n", "ann\n\n,,\n")).encode(),
    "shouting.CSV": CSV.replace("path,text", "Path, TEXT ")
    .replace("one two", '"ONE, Two."')
    .encode(),
    "windows.csv": CSV.replace("/", "\\").encode(),
    "decomposed.csv": CSV.replace("é", "e\u0301").encode(),
    "nemo.json": JSONL.encode(),
    "zipped.jsonl.gz": gzip.compress(JSONL.encode()),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "sub dir").mkdir()
    for name in ("sub dir/café.wav", "b.wav"):
        (tmp_path / name).touch()
    return tmp_path


def read(folder, name, content, **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_inputs(folder / name, **options)


@pytest.mark.parametrize("name", SAVED_AS)
def test_manifests_as_people_save_them(folder, name):
    assert [
        (u.id, u.source, u.words, u.speaker, u.end) for u in read(folder, name, SAVED_AS[name])
    ] == [
        ("café", folder / "sub dir/café.wav", ("one", "two"), "ann", None),
        ("b", folder / "b.wav", ("oh",), "bo", None),
    ]


def test_a_code_page_is_asked_for_and_not_guessed(folder):
    with pytest.raises(ValueError, match=r"m\.csv, line 2: not utf-8 text.*--encoding cp1252"):
        read(folder, "m.csv", CSV.encode("cp1252"))
    assert read_inputs(folder / "m.csv", encoding="cp1252")[0].id == "café"


def test_lists_and_folders(folder):
    (folder / "._b.wav").touch()
    listed = read(folder, "files.lst", '# mine\nb.wav\n\n"sub dir/café.wav"\n')
    assert listed == read_inputs(folder) and [u.id for u in listed] == ["b", "café"]


def test_lhotse_recordings_supervisions_and_cuts(folder):
    (recording,) = read(folder, "recordings.jsonl", json.dumps(RECORDING))
    assert (recording.id, recording.source, recording.end, recording.words) == (
        "r",
        folder / "b.wav",
        None,
        None,
    )
    for name, record in (("supervisions.jsonl", SUPERVISION), ("cuts.jsonl", CUT)):
        (u,) = read(folder, name, json.dumps(record))
        assert (u.id, u.source.name, u.start, u.end, u.channel, u.words, u.columns["gender"]) == (
            "s",
            "b.wav",
            1,
            3,
            1,
            ("oh",),
            "m",
        )


def test_kaldi_directories(folder):
    (folder / "segments").write_text("u1 r 0.5 1.25\nu2 r 2 -1\n")
    (folder / "text").write_text("u1 ONE TWO\nu2\n")
    (folder / "utt2spk").write_text("u1 ann\n")
    found = read(folder, "wav.scp", "r sub dir/café.wav\n")
    assert found == read_inputs(folder)
    assert [(u.id, u.start, u.end, u.words, u.speaker) for u in found] == [
        ("u1", 0.5, 1.25, ("one", "two"), "ann"),
        ("u2", 2, None, (), ""),
    ]


def test_pipes_need_the_flag(data):
    with pytest.raises(ValueError, match="--allow-pipes"):
        read_inputs(data / "formats/kaldi_dir")
    first, *_ = read_inputs(data / "formats/kaldi_dir", allow_pipes=True)
    assert first.source.startswith("sox") and (first.start, first.end, first.columns["gender"]) == (
        1,
        20.89,
        "f",
    )


def test_ids_are_told_apart(tmp_path):
    names = ["a/x.wav", "b/x.wav", "b/x.flac", "b/X.wav", "a_x.wav", "y.wav", "y.wav"]
    ids = [u.id for u in read_inputs([tmp_path / name for name in names])]
    assert len({name.casefold() for name in ids}) == 6 and ids[-1] == "y"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("m.csv", "b.wav,one\n", "no header row"),
        ("m.csv", "path,text\nb.wav,one,two\n", "line 2: 3 cells under 2"),
        ("m.csv", 'path,text\nb.wav,"one\nc.wav,two\n', "never closed"),
        ("m.csv", "path,start\nb.wav,0:05\n", "line 2: '0:05' is not a time"),
        ("m.csv", "id,path\nx,a.wav\nx,b.wav\n", "'x' is given twice"),
        ("m.csv", "path\n", "no audio in it"),
        ("m.jsonl", '{"path": "b.wav"}\n{"path"\n', "line 2: not a JSON record"),
        ("m.jsonl", '{"tracks": []}', "not a lhotse recording"),
    ],
)
def test_mistakes_are_placed_and_explained(folder, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(folder, name, content)


SAMPLES = {
    "m.csv": CSV,
    "m.jsonl": JSONL + json.dumps(CUT),
    "wav.scp": "a b.wav\nc cat b.wav |\n",
    "m.lst": "b.wav\nc.wav\n",
}


@pytest.mark.parametrize("name", SAMPLES)
@settings(SEEDED)
@given(draw=st.data())
def test_mutated_manifests_are_read_or_refused_by_name(tmp_path, name, draw):
    try:
        found = read(tmp_path, name, draw.draw(mutated(SAMPLES[name].encode())), allow_pipes=True)
    except ValueError as error:
        assert name in str(error) or "given twice" in str(error)
    else:
        assert len({u.id for u in found}) == len(found) > 0
