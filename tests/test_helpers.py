"""Helper processes, which a GPU gets, change no result."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

import torch_pitchasr as pa
from tests.signals import command, scene, spoken
from torch_pitchasr.corpus import helpers
from torch_pitchasr.corpus.alignment import align_corpus
from torch_pitchasr.corpus.helpers import Helpers
from torch_pitchasr.corpus.messages import Sealed
from torch_pitchasr.corpus.waveforms import written_files
from torch_pitchasr.dsp.packaged import ASSETS

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="helpers are forks")
CLIPS = spoken(16000)
ALONE, HELPED = (pa.Running(device="cpu", processes=count) for count in (0, 2))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Several windows, and several calls for a batch."""
    monkeypatch.setattr(helpers, "_ITEMS_FOR_A_CALL", 2)
    (folder := tmp_path / "in").mkdir()
    for number, clip in enumerate(CLIPS * 2):
        soundfile.write(folder / f"{number}.flac", clip.waveform, 16000)
        (folder / f"{number}.lab").write_text(" ".join(clip.words))
    (folder / "damaged.wav").write_text("RIFF")
    (folder / "damaged.lab").write_text("one")
    return folder


@pytest.mark.parametrize("format", ["npz", "kaldi", "parquet"])
def test_features(folder, tmp_path, format):
    front = pa.frontend("fbank", 16000)
    report = pa.extract(folder, front, tmp_path / "out", format=format, running=HELPED)
    stored = pa.StoredFeatures(tmp_path / "out")
    assert (report.done, len(report.failures)) == (len(stored), 1) == (2 * len(CLIPS), 1)
    for item in stored:
        waveform = pa.load_audio(folder / f"{item['id']}.flac")[0]
        torch.testing.assert_close(item["features"], front(waveform).features[0], atol=1e-3, rtol=0)
    assert pa.extract(folder, front, tmp_path / "out", format=format).reused == len(stored)


@pytest.mark.parametrize("format", ["audio", "parquet"])
def test_enhanced_audio(folder, tmp_path, format):
    pa.enhance(folder, tmp_path / "out", format=format, running=HELPED)
    written = written_files(tmp_path / "out")
    assert len(written) == 2 * len(CLIPS)
    expected = pa.Enhancer(16000)(pa.load_audio(folder / "1.flac")[0])
    torch.testing.assert_close(pa.load_audio(written["1"])[0], expected, atol=1e-3, rtol=0)


def test_digits(folder):
    heard = pa.Recognition(folder, pa.Recognizer.load(), running=HELPED)
    assert {name: tuple(word.word for word in words) for name, words in heard} == {
        str(number): clip.words for number, clip in enumerate(CLIPS * 2)
    }
    assert len(heard.failures) == 1 and not multiprocessing.active_children()


def test_phrases_and_their_next_best_readings():
    parts = [command()], [CLIPS[0].waveform], [command(), CLIPS[1].waveform] * 4
    clips = [pa.Clip(str(number), scene(own)[0]) for number, own in enumerate(parts)]
    home = pa.Recognizer.english(grammar=ASSETS / "home.jsgf")
    found = [words.phrases for _, words in pa.Recognition(clips, home, running=HELPED, n_best=2)]
    assert list(map(len, found)) == [1, 0, 4]
    for clip, phrases in zip(clips, found, strict=True):
        for one, other in zip(phrases, home.phrases(clip.waveform, n_best=2)[0], strict=True):
            assert (one.words, one.slots) == (other.words, other.slots)
            assert [p.text for p in one.alternatives] == [p.text for p in other.alternatives] != []


def test_alignments_of_short_and_long_recordings(folder, tmp_path, caplog):
    soundfile.write(folder / "long.flac", CLIPS[0].waveform.repeat(20), 16000)
    (folder / "long.lab").write_text(" ".join(CLIPS[0].words * 20))
    (folder / "0.lab").write_text("Zorblat paid $12 for the lamp")
    (folder / "1.lab").write_text("seven " * 100)

    def aligned(running):
        out = tmp_path / str(running.processes)
        report, _ = align_corpus(
            folder, pa.Recognizer.english(), out, "json", pa.Reading(), running
        )
        records = {path.stem: json.loads(path.read_text()) for path in out.glob("[!m]*.json")}
        return report, {
            name: [(word["text"], word["start"], word["end"]) for word in record["words"]]
            for name, record in records.items()
            if "words" in record
        }

    report, words = aligned(HELPED)
    assert "0.flac: its transcript fits badly" in caplog.text
    assert report.done == len(words) == 2 * len(CLIPS) + 1 and len(words["long"]) == 120
    assert (report, words) == aligned(ALONE)


def test_arrays_errors_and_sealed_values_come_back():
    pool = Helpers()
    with pool.running(2):
        assert pool.submit(os.getpid)() != os.getpid()
        large = np.arange(1 << 20).reshape(-1, 4)
        assert (pool.submit(np.negative, large[:, 1:])() == -large[:, 1:]).all()
        sealed = pool.submit(Sealed, {"a": torch.ones(2)})()
        assert pool.submit(Sealed.opened, sealed)()["a"].tolist() == [1, 1]
        with pytest.raises(ValueError, match="invalid literal"):
            pool.submit(int, "x")()
        with pytest.raises(ChildProcessError, match="a helper process has ended"):
            pool.submit(os._exit, 1)()


def test_helpers_end_with_a_parent_that_is_killed():
    script = """
import os
from torch_pitchasr.corpus.helpers import Helpers
with Helpers().running(3):
    os.kill(os.getpid(), 9)
"""
    # They hold its output open, so this would wait for as long as any of them lives.
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert done.returncode == -signal.SIGKILL and not done.stderr
