"""Corpora in Parquet, Arrow and tars or in memory, and what is written of them read back."""

import errno
import io
import json
import pathlib
import signal
import subprocess
import sys
import tarfile

import datasets
import lhotse
import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import soundfile
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_pitchasr as pa
from tests.signals import spoken, tone_words
from torch_pitchasr.corpus import parquet_store

RATE = 8000
ONE_AT_A_TIME = pa.Running(memory=0.5, workers=0)


def coded(clip, format="FLAC"):
    buffer = io.BytesIO()
    soundfile.write(buffer, clip.waveform.numpy(), RATE, "PCM_16", format=format)
    return buffer.getvalue()


def in_16_bits(clips):
    return [c._replace(waveform=pa.load_audio(coded(c))[0][0], speaker="ann") for c in clips]


CLIPS = in_16_bits([clip._replace(id=f"clip{n:02}") for n, clip in enumerate(tone_words(12))])
FRONT = pa.frontend("fbank", RATE)
EXPECTED = {clip.id: FRONT(clip.waveform[None]).features[0] for clip in CLIPS}


def dataset(clips=CLIPS):
    columns = {
        "audio": [{"bytes": coded(c), "path": f"{c.id}.flac"} for c in clips],
        "sentence": [" ".join(c.words).title() for c in clips],
        "client_id": [c.speaker for c in clips],
        "Mood": [n % 2 for n in range(len(clips))],
        "end_time": [[99.5, n] for n in range(len(clips))],
    }
    made = datasets.Dataset.from_dict(columns).cast_column("audio", datasets.Audio(RATE))
    return made.cast_column("Mood", datasets.ClassLabel(names=["calm", "cross"]))


def write_parquet(path, clips=CLIPS):
    path.parent.mkdir(exist_ok=True)
    pyarrow.parquet.write_table(dataset(clips).with_format("arrow")[:], path, row_group_size=3)
    return path


def write_tar(path, files):
    path.parent.mkdir(exist_ok=True)
    with tarfile.open(
        path, "w:gz" if path.suffix == ".gz" else "w", format=tarfile.GNU_FORMAT
    ) as tar:
        for name, content in files.items():
            header = tarfile.TarInfo(name)
            header.size = len(content)
            tar.addfile(header, io.BytesIO(content))
    return path


def samples(clips=CLIPS):
    files = {}
    for clip in clips:
        files[f"a/{clip.id}.flac"] = coded(clip)
        files[f"a/{clip.id}.json"] = json.dumps({"speaker": clip.speaker}).encode()
        files[f"a/{clip.id}.txt"] = " ".join(clip.words).encode()
    return files


def cut_set(folder):
    cuts = []
    for clip in CLIPS:
        (path := folder / f"{clip.id}.flac").write_bytes(coded(clip))
        cut = lhotse.Recording.from_file(path).to_cut().with_id(clip.id)
        said = {"text": " ".join(clip.words), "speaker": clip.speaker}
        cut.supervisions = [lhotse.SupervisionSegment(clip.id, clip.id, 0, cut.duration, **said)]
        cuts.append(cut)
    return lhotse.CutSet.from_cuts(cuts)


def corpus_as(kind, folder):
    own = folder / kind
    if kind == "parquet":
        for n in range(2):
            write_parquet(own / f"{n}.parquet", CLIPS[n::2])
    elif kind == "arrow":
        dataset().save_to_disk(own, num_shards=2)
    elif kind == "shar":
        own.mkdir()
        cut_set(folder).to_shar(own, {"recording": "flac"}, shard_size=5)
    elif kind in ("tar", "tar.gz"):
        return write_tar(folder / f"shard.{kind}", samples())
    rows = (
        {"id": c.id, "text": " ".join(c.words), "speaker": c.speaker}
        | {"audio": {"array": c.waveform.numpy(), "sampling_rate": RATE}}
        for c in CLIPS
    )
    in_memory = {
        **{"dataset": dataset, "streamed": lambda: dataset().to_iterable_dataset()},
        **{"cuts": lambda: cut_set(folder), "clips": lambda: CLIPS},
        **{"generator": lambda: iter(CLIPS), "dicts": lambda: rows},
    }
    return in_memory.get(kind, lambda: own)()


KINDS = ["parquet", "arrow", "tar", "tar.gz", "shar"]
KINDS += ["dataset", "streamed", "cuts", "clips", "generator", "dicts"]


def assert_holds(folder, ids=EXPECTED):
    found = {item["id"]: item["features"] for item in pa.StoredFeatures(folder)}
    assert_close(found, {name: EXPECTED[name] for name in ids}, atol=1e-4, rtol=1e-4)


def loaded(folder):
    return datasets.load_dataset(str(folder), cache_dir=str(folder.parent / "cache"))["train"]


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_features_and_labels_of_the_clips(tmp_path, kind):
    for name in "first", "again":
        (tmp_path / name).mkdir()
    inputs = corpus_as(kind, tmp_path / "first")
    assert pa.extract(inputs, FRONT, tmp_path / "out", format="parquet") == (12, 0, [])
    assert_holds(tmp_path / "out")
    stored = pa.StoredFeatures(tmp_path / "out")
    assert [tuple(text.lower().split()) for text in stored.texts] == [c.words for c in CLIPS]
    assert stored.speakers == ["ann"] * 12
    assert stored.lengths == list(map(len, EXPECTED.values()))
    if kind in ("generator", "dicts"):
        inputs = corpus_as(kind, tmp_path / "again")
    assert pa.extract(inputs, FRONT, tmp_path / "out", format="parquet") == (0, 12, [])
    if kind in ("generator", "dicts"):
        inputs = corpus_as(kind, tmp_path / "again")
    clips = pa.load_clips(inputs, RATE, on_demand=True)
    for index in 3, 4, 11, 0, -2:
        (same,) = (clip for clip in CLIPS if clip.id == clips[index].id)
        assert clips[index].words == same.words and clips[index].waveform.equal(same.waveform)


@pytest.mark.parametrize("format", ["npz", "kaldi", "htk", "parquet"])
def test_every_format_reads_back_equal_also_in_a_data_loader(tmp_path, format):
    front, extras = pa.frontend("md-tunnel"), ["mask", "f0", "vad", "snr"]
    pa.extract(CLIPS[:3], front, tmp_path, format=format, extras=extras)
    items = DataLoader(pa.StoredFeatures(tmp_path), None, num_workers=1)
    for clip, item in zip(CLIPS[:3], items, strict=True):
        analysis = front.analyze(clip.waveform[None])
        expected = (
            analysis.features,
            analysis.mask,
            analysis.track.f0,
            analysis.activity.labels.byte(),
        )
        for name, tensor in zip(["features", *extras], expected, strict=False):
            assert_close(item[name], tensor[0], atol=2e-3, rtol=1e-3)
        assert (item["id"], item["text"]) == (clip.id, " ".join(clip.words))
        assert isinstance(item["snr"], float)


def test_pitch_reads_back_from_praats_files_and_from_parquet(tmp_path):
    tracker, clips = pa.pitch_tracker(sample_rate=RATE), spoken()
    for format in "pitchtier", "parquet":
        pa.extract(clips, tracker, tmp_path / format, format=format)
        for clip, item in zip(clips, pa.StoredFeatures(tmp_path / format), strict=True):
            assert_close(item["f0"], tracker(clip.waveform[None]).f0[0], atol=0.01, rtol=0)


def test_datasets_opens_the_output_with_the_inputs_other_columns(tmp_path):
    pa.extract(
        write_parquet(tmp_path / "in.parquet"),
        FRONT,
        tmp_path / "out",
        format="parquet",
        running=ONE_AT_A_TIME,
    )
    found, given = loaded(tmp_path / "out").sort("id"), dataset().remove_columns("audio")
    assert len(list((tmp_path / "out").glob("*.parquet"))) > 1
    assert found.remove_columns(["id", "features"]).to_dict() == given.to_dict()
    assert found.features["Mood"].names == ["calm", "cross"]
    assert_close(torch.tensor(found[5]["features"]), EXPECTED["clip05"], atol=1e-4, rtol=1e-4)
    assert pa.StoredFeatures(tmp_path / "out")[5]["end_time"] == [99.5, 5]


def test_columns_that_come_and_go_or_change_their_type_are_all_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet_store, "_SHARD_ROWS", 1)
    about = [{"age": 3}, {"age": 4.5, "features": "tall"}, {"town": 7}, {"town": "Bree", "e": {}}]
    rows = [{"id": c.id, "audio": coded(c)} | own for c, own in zip(CLIPS, about, strict=False)]
    pa.extract(rows, FRONT, tmp_path / "out", format="parquet", running=ONE_AT_A_TIME)
    found = loaded(tmp_path / "out").sort("id").to_dict()
    assert found["age"] == [3, 4.5, None, None] and found["town"] == [None, None, "7", "Bree"]
    assert found["input_features"] == [None, "tall", None, None]


def test_enhanced_shards_hold_what_files_do_and_are_an_input(pitchasr, tmp_path):
    shard = write_parquet(tmp_path / "in" / "a.parquet", CLIPS[:3])
    for _ in range(2):  # The second run must not take the first one's outputs for its inputs.
        assert pitchasr("enhance", shard.parent, "--out", shard.parent / "files")[0] == 0
        assert (
            pitchasr("enhance", shard.parent, "--out", shard.parent / "b", "--format", "parquet")[0]
            == 0
        )
    assert isinstance(loaded(shard.parent / "b").features["audio"], datasets.Audio)
    clips = pa.load_clips(shard.parent / "b", RATE)
    for clip, given, item in zip(
        clips, CLIPS[:3], pa.StoredFeatures(shard.parent / "b"), strict=True
    ):
        file = pa.load_audio(shard.parent / "files" / f"{given.id}.flac")[0][0]
        assert (
            clip.words == given.words and clip.waveform.equal(file) and item["waveform"].equal(file)
        )


def test_every_command_takes_shards(pitchasr, tmp_path):
    clips = in_16_bits(spoken())
    tar = write_tar(tmp_path / "a.tar", samples(clips))
    heard = pitchasr("recognize", tar)[1].splitlines()
    assert heard == [f"{clip.id}\t{' '.join(clip.words)}" for clip in clips]
    assert pitchasr("recognize", tar, "--format", "ctm", "--by-recording")[1].count("\n") == 16
    assert pitchasr("align", tar, "--out", "-", "--format", "ctm")[1].count("\n") == 16
    assert pitchasr("align", tar, "--out", tmp_path / "grids")[0] == 0
    assert len(list((tmp_path / "grids").glob("*.TextGrid"))) == 3
    assert pitchasr("segment", tar)[1].count('"recording_id"') == 3
    assert "100.0" in pitchasr("evaluate", tar)[1]
    assert pitchasr("pitch", tar, "--out", tar)[0] == 2
    tones = write_parquet(tmp_path / "tones.parquet")
    options = "--frontend", "mfcc", "--states", 5, "--mixtures", 1, "--passes", 2
    assert pitchasr("train", tones, "--out", tmp_path / "m.safetensors", *options)[0] == 0
    model = pa.train(dataset(), pa.frontend("mfcc"), states=5, mixtures=1, passes=2)
    assert_close(model.state_dict(), pa.load(tmp_path / "m.safetensors").state_dict())
    assert pa.evaluate(model, dataset()).accuracy().value > 90


def test_a_damaged_row_or_part_of_a_shard_is_named_and_costs_nothing_else(tmp_path):
    parquet = write_parquet(tmp_path / "a.parquet", CLIPS[:9])
    page = pyarrow.parquet.read_metadata(parquet).row_group(1).column(0).dictionary_page_offset
    content = parquet.read_bytes()
    parquet.write_bytes(content[:page] + b"\xff" * 40 + content[page + 40 :])
    (tmp_path / "b.parquet").write_bytes(content[:-9])
    files = samples(CLIPS[9:]) | {"a/clip10.flac": b"fLaC and no more", "lone.txt": b"yes"}
    tar = write_tar(tmp_path / "c.tar", files | {"README.txt": b"Hello"})
    (tmp_path / "d.tar").write_bytes(b"not a tar" * 200)
    (tmp_path / "e.arrow").write_bytes(b"not Arrow" * 200)
    shards = [parquet, tmp_path / "b.parquet", tar, tmp_path / "d.tar", tmp_path / "e.arrow"]
    report = pa.extract([*shards, tmp_path / "gone.tar"], FRONT, tmp_path / "out")
    named = (
        "a.parquet: rows 3 to 5",
        "b.parquet: unreadable",
        "c.tar, row 1)",
        "lone.txt has no audio",
    )
    named += "d.tar: ", "e.arrow: unreadable", "gone.tar: No such"
    assert all(part in failure for part, failure in zip(named, report.failures, strict=True))
    assert_holds(tmp_path / "out", [f"clip{n:02}" for n in (0, 1, 2, 6, 7, 8, 9, 11)])


@pytest.mark.parametrize("damage", ["header", "inside", "between", "compressed"])
def test_a_tar_that_is_cut_or_damaged_is_never_taken_for_whole(tmp_path, damage):
    files = {f"{clip.id}.flac": coded(clip) for clip in CLIPS[:4]}
    tar = write_tar(tmp_path / ("a.tar.gz" if damage == "compressed" else "a.tar"), files)
    with tarfile.open(tar) as archive:
        content, third = tar.read_bytes(), archive.getmembers()[2].offset
    cut = {"inside": third + 2000, "between": third, "compressed": len(content) - 9}.get(damage)
    tar.write_bytes(content[:cut] if cut else content[:third] + b"?" * 200 + content[third + 200 :])
    (failure,) = pa.extract(tar, FRONT, tmp_path / "out").failures
    kept = {"header": (0, 1, 3), "compressed": (0, 1, 2, 3)}.get(damage, (0, 1))
    assert tar.name in failure
    assert_holds(tmp_path / "out", [CLIPS[n].id for n in kept])


def test_a_members_name_never_becomes_a_path(tmp_path):
    (secret := tmp_path / "secret.flac").write_bytes(coded(CLIPS[0]))
    files = {name: coded(CLIPS[1]) for name in ("../../up.flac", f"{tmp_path}/abs.flac", "x.flac")}
    files["x.json"] = json.dumps({"id": "../evil", "path": str(secret)}).encode()
    tar = write_tar(tmp_path / "in" / "a.tar", files)
    with tarfile.open(tar, "a") as archive:
        link = tarfile.TarInfo("link.flac")
        link.type, link.linkname = tarfile.SYMTYPE, str(secret)
        archive.addfile(link)
    report = pa.extract(tar, FRONT, tmp_path / "out")
    assert report.done == 3 and "link.flac is a link" in report.failures[0]
    assert {path.name for path in tmp_path.iterdir()} == {"secret.flac", "in", "out"}
    for item in pa.StoredFeatures(tmp_path / "out"):
        assert_close(item["features"], EXPECTED["clip01"], atol=1e-4, rtol=1e-4)


def counted_anew(folder):
    parts = CLIPS[:4], CLIPS[4:8], CLIPS[8:]
    files = [{f"{n}.flac": coded(clip) for n, clip in enumerate(part)} for part in parts]
    return [write_tar(folder / f"s{n}.tar", own) for n, own in enumerate(files)]


@pytest.mark.parametrize("format", ["npz", "parquet"])
def test_rows_of_one_name_are_all_kept_however_the_shards_are_given(tmp_path, format):
    first, second, third = counted_anew(tmp_path / "in")
    for inputs, done in ([second], 4), ([first], 4), ([first, second, third], 4), (first.parent, 0):
        assert pa.extract(inputs, FRONT, tmp_path / "out", format=format).done == done
    lengths = pa.StoredFeatures(tmp_path / "out").lengths
    assert sorted(lengths) == sorted(map(len, EXPECTED.values()))


def test_a_shard_that_has_changed_takes_the_place_of_its_old_rows(tmp_path):
    shards = [write_parquet(tmp_path / f"{n}.parquet", CLIPS[6 * n : 6 * n + 6]) for n in range(2)]
    pa.extract(shards, FRONT, tmp_path / "out", format="parquet")
    write_parquet(shards[1], CLIPS[8:])
    assert pa.extract(shards, FRONT, tmp_path / "out", format="parquet") == (4, 6, [])
    ids = [clip.id for clip in CLIPS[:6] + CLIPS[8:]]
    assert sorted(loaded(tmp_path / "out")["id"]) == ids
    assert_holds(tmp_path / "out", ids)


def test_an_archive_beside_its_unpacked_files_is_not_read_as_well(tmp_path):
    write_tar(tmp_path / "corpus.tar", samples())
    (tmp_path / "one.flac").write_bytes(coded(CLIPS[0]))
    assert [utterance.id for utterance in pa.Reading().utterances(tmp_path)] == ["one"]


def test_rows_are_read_only_as_they_are_needed():
    made = []

    def endless():
        while True:
            made.append(None)
            yield spoken()[0]._replace(id=str(len(made)))

    results = iter(pa.Recognition(endless(), pa.Recognizer.load()))
    assert next(results)[0] == "1" and len(made) < 200
    results.close()


def test_a_full_disk_leaves_no_half_shard(tmp_path, monkeypatch):
    shard, out = write_parquet(tmp_path / "in.parquet"), tmp_path / "out"
    write, shards = pathlib.Path.write_bytes, []

    def filling_up(path, content):
        shards.extend([path] * (bytes(content[:4]) == b"PAR1"))
        write(path, content[: len(content) // 2] if len(shards) > 1 else content)
        if len(shards) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="cannot write it: No space"):
        patch.setattr(pathlib.Path, "write_bytes", filling_up)
        pa.extract(shard, FRONT, out, format="parquet", running=ONE_AT_A_TIME)
    with pytest.raises(ValueError, match="has not finished"):
        pa.StoredFeatures(out)
    report = pa.extract(shard, FRONT, out, format="parquet")
    assert report.done > 0 < report.reused and not list(out.rglob("*partial"))
    assert_holds(out)
    assert len(loaded(out)) == 12


def test_a_killed_run_on_shards_is_completed(tmp_path):
    tar, out = write_tar(tmp_path / "in.tar", samples()), tmp_path / "out"
    script = f"""
import os, pathlib, torch_pitchasr as pa
write, shards = pathlib.Path.write_bytes, []
def dying(path, content):
    shards.extend([path] * (bytes(content[:4]) == b"PAR1"))
    write(path, content[:99] if len(shards) > 1 else content)
    if len(shards) > 1:
        os.kill(os.getpid(), 9)
pathlib.Path.write_bytes = dying
small = pa.Running(memory=0.5)
pa.extract({str(tar)!r}, pa.frontend("fbank"), {str(out)!r}, format="parquet", running=small)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    report = pa.extract(tar, FRONT, out, format="parquet")
    assert report.done > 0 < report.reused and not list(out.rglob("*partial"))
    assert_holds(out)
    assert len(loaded(out)) == 12


@pytest.mark.slow
def test_two_processes_share_out_shards_or_rows(tmp_path):
    counted_anew(tmp_path / "tars")
    write_parquet(tmp_path / "one.parquet")
    for n, clips in enumerate([CLIPS[:2], [CLIPS[2], CLIPS[3]._replace(id=CLIPS[1].id)]]):
        write_tar(tmp_path / "clash" / f"{n}.tar", samples(clips))
    (script := tmp_path / "jobs.py").write_text("""
import json, os, torch_pitchasr as pa
front = pa.frontend("fbank")
reports = [pa.extract(n, front, f"{n}-out", format="parquet") for n in ("tars", "one.parquet")]
reports += [pa.extract("clash", front, "clash-out") for _ in range(2)]
heard = [name for name, _ in pa.Recognition("tars", pa.Recognizer.load())]
if os.environ["RANK"] == "0":
    json.dump([reports, heard], open("reports.json", "w"))
""")
    launch = sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"
    subprocess.run([*launch, script], cwd=tmp_path, check=True)
    (tars, one, clash, again), heard = json.loads((tmp_path / "reports.json").read_text())
    assert tars == one == [12, 0, []]
    assert_holds(tmp_path / "one.parquet-out")
    alone = [utterance.id for utterance in pa.Reading().utterances(tmp_path / "tars")]
    assert heard == alone == pa.StoredFeatures(tmp_path / "tars-out").ids
    assert "both have the id 'clip01'" in clash[2][0] and again == [2, 2, []]
    lengths = pa.StoredFeatures(tmp_path / "clash-out").lengths
    assert sorted(lengths) == sorted(len(EXPECTED[clip.id]) for clip in CLIPS[:4])


@pytest.mark.parametrize("format", ["FLAC", "WAV", "OGG", "MP3"])
def test_audio_is_loaded_from_bytes_and_open_files(tmp_path, format):
    soundfile.write(path := tmp_path / f"a.{format}", CLIPS[0].waveform.numpy(), RATE)
    expected = pa.load_audio(path, 16000)[0]
    with path.open("rb") as file:
        for given in path.read_bytes(), io.BytesIO(path.read_bytes()), file:
            assert pa.load_audio(given, 16000)[0].equal(expected)
    with pytest.raises(ValueError, match="the audio: "):
        pa.load_audio(path.read_bytes()[:20])


def test_what_is_no_input_is_refused_in_words(tmp_path):
    with pytest.raises(ValueError, match="one of the dataset's splits: train"):
        pa.extract(datasets.DatasetDict(train=dataset()), FRONT, tmp_path / "a")
    with pytest.raises(ValueError, match="and not Tensor"):
        pa.extract([torch.zeros(8000)], FRONT, tmp_path / "b")
    with pytest.raises(ValueError, match="no job has written there"):
        pa.StoredFeatures(tmp_path)


@pytest.mark.parametrize("repeats", [1, 9])
def test_the_estimated_snr_is_near_that_of_the_mixture(tmp_path, repeats):
    speech = torch.cat([clip.waveform for clip in spoken(16000)] * repeats)
    noise, snrs = torch.randn(99_999, generator=torch.Generator().manual_seed(0)), (0, 10, 20)
    clips = [pa.Clip(f"{snr:02}", 0.3 * pa.mix(speech, noise, snr, 16000)) for snr in snrs]
    clips.append(pa.Clip("silence", torch.zeros(9000)))
    pa.extract(
        clips,
        FRONT,
        tmp_path,
        format="kaldi",
        extras=["snr"],
        reading=pa.Reading(sample_rate=16000),
    )
    found = [item["snr"] for item in pa.StoredFeatures(tmp_path)]
    assert found == pytest.approx([*snrs, -20], abs=2)
    assert np.loadtxt(tmp_path / "utt2snr", usecols=1).tolist() == found
