import errno
import json
import os
import pathlib
import signal
import subprocess
import sys

import kaldiio
import numpy as np
import pytest
import soundfile
import torch
from numpy.testing import assert_allclose

import torch_pitchasr as pa
from tests.signals import spoken, tone_words, write_corpus
from tests.two_processes import jobs
from torch_pitchasr.corpus import reading
from torch_pitchasr.io.htk_features import read_htk_features

ONE_AT_A_TIME = pa.Running(memory=1)


@pytest.fixture
def corpus(tmp_path):
    return write_corpus(tmp_path / "in", tone_words(12))


def saved(folder, array="features"):
    """What a folder holds, read without our index."""
    if (folder / "feats.scp").exists():
        return dict(kaldiio.load_scp(str(folder / f"{array.replace('features', 'feats')}.scp")))
    if htk := list((folder if array == "features" else folder / array).glob("*.htk")):
        return {path.stem: read_htk_features(path).features for path in htk}
    return {path.stem: np.load(path)[array] for path in folder.glob("*.npz")}


def assert_same(actual, expected):
    assert actual.keys() == expected.keys()
    for name, array in expected.items():
        assert_allclose(actual[name], array, atol=1e-4)


@pytest.mark.parametrize("format", ["npz", "kaldi", "htk"])
def test_every_format_holds_what_the_front_end_gives(corpus, tmp_path, format):
    front, out = pa.frontend("md-tunnel"), tmp_path / "out"
    assert pa.extract(corpus, front, out, format=format, extras=["mask", "f0", "vad"]) == (
        12,
        0,
        [],
    )
    expected = front.cpu().analyze(pa.load_audio(corpus.with_name("u4.wav"))[0])
    arrays = {
        "features": expected.features,
        "mask": expected.mask,
        "f0": expected.track.f0,
        "vad": expected.activity.labels,
    }
    for name, array in arrays.items():
        assert_allclose(saved(out, name)["u4"].squeeze(), array[0], atol=1e-3, rtol=1e-4)
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["settings"]["threshold"]) == (1, -3)


def test_front_ends_that_impute_do_so_when_extracted(corpus, tmp_path):
    front = pa.frontend("mfcc-imputed")
    pa.extract(corpus.with_name("u1.wav"), front, tmp_path / "out")
    assert_allclose(
        saved(tmp_path / "out")["u1"],
        front.cpu()(pa.load_audio(corpus.with_name("u1.wav"))[0]).features[0],
        atol=1e-3,
    )


def test_rates_segments_and_pipes(tmp_path):
    soundfile.write(tmp_path / "a.wav", spoken(44100)[0].waveform, 44100)
    (tmp_path / "wav.scp").write_text(
        f"file a.wav\npipe cat '{tmp_path}/a.wav' |\nbroken exit 3 |\n"
    )
    (tmp_path / "segments").write_text(
        "u1 file 0.5 1.5\nu2 pipe 0.5 1.5\nu3 broken 0 1\nu4 file 50 60\n"
    )
    report = pa.extract(
        tmp_path, pa.frontend("fbank"), tmp_path / "out", reading=pa.Reading(allow_pipes=True)
    )
    features = saved(tmp_path / "out")
    assert features["u1"].shape == (97, 46) and np.array_equal(features["u1"], features["u2"])
    assert "status 3" in report.failures[0] and "does not fit" in report.failures[1]


def test_a_float_file_on_the_16_bit_scale_is_skipped_where_the_level_matters(corpus, tmp_path):
    soundfile.write(corpus.with_name("u2.wav"), 3000 * np.sin(np.arange(4000)), 8000, "FLOAT")
    done, _, (failure,) = pa.extract(corpus, pa.frontend("fbank-pitch"), tmp_path / "out")
    assert done == 11 and "u2.wav: the samples are far outside" in failure


def test_no_id_escapes_or_overwrites(corpus, tmp_path):
    ids = [
        "../up",
        "/tmp/root",
        "..",
        "a/b",
        "a%2Fb",
        "a\\b",
        "X",
        "x",
        "y" * 300,
        "y" * 301,
        "two words",
    ]
    (tmp_path / "m.jsonl").write_text(
        "".join(json.dumps({"id": i, "path": "in/u0.wav"}) + "\n" for i in ids)
    )
    before = set(tmp_path.rglob("*"))
    pa.extract(tmp_path / "m.jsonl", pa.frontend("fbank"), tmp_path / "out")
    assert len({path.name.casefold() for path in (tmp_path / "out").glob("*.npz")}) == len(ids)
    assert all(path.is_relative_to(tmp_path / "out") for path in set(tmp_path.rglob("*")) - before)
    pa.extract(tmp_path / "m.jsonl", pa.frontend("fbank"), tmp_path / "ark", format="kaldi")
    assert len(saved(tmp_path / "ark")) == len(ids)


def test_only_missing_and_changed_inputs_are_done_again(corpus, tmp_path):
    front, out = pa.frontend("fbank"), tmp_path / "out"
    pa.extract(corpus, front, out)
    (out / "u3.npz").unlink()
    soundfile.write(corpus.with_name("u5.wav"), np.ones(416) / 4, 8000)
    assert pa.extract(corpus, front, out) == (2, 10, [])
    assert len(saved(out)["u5"]) == 3
    with pytest.raises(ValueError, match="n_mels was 23, is 20"):
        pa.extract(corpus, pa.frontend("fbank", n_mels=20), out)
    with pytest.raises(ValueError, match="was not written by this job"):
        pa.enhance(corpus, corpus.parent)


@pytest.mark.parametrize("format", ["npz", "kaldi", "htk"])
def test_a_full_disk_leaves_nothing_half_written(corpus, tmp_path, monkeypatch, format):
    front, out, write, room = (
        pa.frontend("fbank"),
        tmp_path / "out",
        pathlib.Path.write_bytes,
        [100_000],
    )

    def filling_up(path, content):
        room[0] -= len(content)
        write(path, content if room[0] > 0 else content[: len(content) // 2])
        if room[0] <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="cannot write it: No space"):
        patch.setattr(pathlib.Path, "write_bytes", filling_up)
        pa.extract(corpus, front, out, format=format, running=ONE_AT_A_TIME)
    assert not list(out.rglob("*partial"))
    report = pa.extract(corpus, front, out, format=format)
    assert report.done > 0 < report.reused
    pa.extract(corpus, front, tmp_path / "whole")
    assert_same(saved(out), saved(tmp_path / "whole"))


def test_a_killed_run_is_completed(corpus, tmp_path):
    script = f"""
import os, pathlib, torch_pitchasr as pa
write, calls = pathlib.Path.write_bytes, []
def dying(path, content):
    calls.append(write(path, content if len(calls) < 7 else content[:99]))
    if len(calls) > 7:
        os.kill(os.getpid(), 9)
pathlib.Path.write_bytes, one_writer = dying, pa.Running(workers=1)
pa.extract({str(corpus)!r}, pa.frontend("fbank"), {str(tmp_path / "out")!r}, running=one_writer)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert len(saved(tmp_path / "out")) == 5
    assert pa.extract(corpus, pa.frontend("fbank"), tmp_path / "out") == (7, 5, [])
    assert not list((tmp_path / "out").rglob("*partial"))
    pa.extract(corpus, pa.frontend("fbank"), tmp_path / "whole")
    assert_same(saved(tmp_path / "out"), saved(tmp_path / "whole"))


def test_a_batch_that_runs_out_of_memory_is_split(corpus, tmp_path):
    front = pa.frontend("fbank")
    pa.extract(corpus, front, tmp_path / "whole")
    longest = max(saved(tmp_path / "whole").items(), key=lambda item: len(item[1]))

    def cramped(_module, inputs):
        if inputs[0].numel() >= 256 + 80 * (len(longest[1]) - 1):
            raise torch.OutOfMemoryError

    front.spectrogram.register_forward_pre_hook(cramped)
    report = pa.extract(corpus, front, tmp_path / "out")
    assert [f"{longest[0]}.wav: out of memory" in failure for failure in report.failures] == [True]
    assert_same(
        saved(tmp_path / "out"),
        {k: v for k, v in saved(tmp_path / "whole").items() if k != longest[0]},
    )


@pytest.mark.parametrize("rate", [8000, 22050])
def test_long_recordings_are_stitched_from_blocks(tmp_path, monkeypatch, rate):
    monkeypatch.setattr(reading, "WHOLE_SECONDS", 4)
    monkeypatch.setattr(reading, "BLOCK_SECONDS", 3)
    monkeypatch.setattr(reading, "CONTEXT_SECONDS", 2)
    clips, path = spoken(rate) * 2, tmp_path / "long.wav"
    speech = torch.cat([clip.waveform for clip in clips])
    soundfile.write(path, speech + 1e-3 * torch.randn_like(speech), rate)
    front, recognizer = pa.frontend("fbank", speech_level=None), pa.Recognizer.load()
    pa.extract(path, front, tmp_path / "out")
    assert_allclose(
        saved(tmp_path / "out")["long"],
        front.cpu()(pa.load_audio(path, 8000)[0]).features[0],
        atol=2e-3,
    )
    ((_, words),) = pa.Recognition(path, recognizer)
    assert [word.word for word in words] == [word for clip in clips for word in clip.words]
    pa.enhance(path, tmp_path / "enhanced", strength=0)
    assert_allclose(
        soundfile.read(tmp_path / "enhanced/long.wav")[0], soundfile.read(path)[0], atol=1e-4
    )


def torchrun(*arguments):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
    ]
    command += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1", *map(str, arguments)]
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo",
        "PYTHONPATH": str(pathlib.Path(__file__).parents[1]),
    }
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr[-3000:]


def test_two_processes_give_what_one_gives(tmp_path):
    corpus = write_corpus(tmp_path / "in", tone_words(11))
    write_corpus(tmp_path / "digits", spoken())
    torchrun(pathlib.Path(__file__).with_name("two_processes.py"), tmp_path, "two")
    jobs(tmp_path, "one")
    assert_same(saved(tmp_path / "two"), saved(tmp_path / "one"))
    assert len(saved(tmp_path / "two")) == len(corpus.read_text().splitlines()) - 1
    assert (tmp_path / "two.json").read_text() == (tmp_path / "one.json").read_text()
    one, two = (
        pa.Recognizer.load(tmp_path / f"{name}.model").state_dict() for name in ("one", "two")
    )
    torch.testing.assert_close(two, one, atol=1e-3, rtol=1e-3)
    tuned = [
        pa.Recognizer.load(tmp_path / f"two.tuned{rank}").frontend.settings.threshold
        for rank in (0, 1)
    ]
    assert tuned[0] == tuned[1] != -3
