"""Phrases from audio as it arrives: in Python, through a pipe, and from a microphone."""

import io
import json
import pickle
import subprocess
import sys
import threading
import types

import numpy as np
import pytest
import soundfile
import torch

import torch_pitchasr as pa
from tests.signals import command, scene
from tests.test_phrases import CLIPS, HOME, SLOTS, in_talk
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.io.live import from_pipe

TALK = scene([command(), CLIPS[0].waveform, 0.2 * command()], 1.5)[0]


def listened(recognizer, waveform, rate=16000, size=320):
    """Each phrase, with the seconds that had been fed when it came."""
    listener, found = pa.Listener(recognizer, rate), []
    for number, chunk in enumerate(waveform.split(size), 1):
        found += [(phrase, number * size / rate) for phrase in listener.feed(chunk)]
    return found + [(phrase, None) for phrase in listener.flush()]


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_commands_come_soon_after_their_end_and_as_they_do_offline(rate):
    home, waveform = pa.Recognizer.english(grammar=HOME), resample(TALK, 16000, rate)
    found, (offline,) = (
        listened(home, waveform, rate, rate // 50),
        home.phrases(waveform, None, rate),
    )
    assert [phrase.slots for phrase, _ in found] == [SLOTS] * 2
    for (phrase, when), expected in zip(found, offline, strict=True):
        assert phrase.start == pytest.approx(expected.start, abs=0.1)
        assert when - expected.end < 0.7


@pytest.mark.parametrize("pause", [0.3, 0.36, 0.42])
def test_a_short_pause_does_not_end_a_command_that_may_go_on(pause):
    grammar = "public <c> = please turn on [the kitchen lights];"
    recognizer, said = pa.Recognizer.english(grammar=grammar), command()
    seam = round(16000 * recognizer.align(said, ["please turn on the kitchen lights"])[0][2].end)
    broken = torch.cat([said[:seam], torch.zeros(round(16000 * pause)), said[seam:]])
    found = listened(recognizer, scene([broken], 1.5)[0])
    assert [phrase.text for phrase, _ in found] == ["please turn on the kitchen lights"]


def test_the_size_of_the_chunks_changes_nothing_and_flushing_starts_anew():
    home, cut_short = pa.Recognizer.english(grammar=HOME), TALK[: 16000 * 4]
    expected = [phrase for phrase, _ in listened(home, TALK)]
    assert [phrase for phrase, _ in listened(home, TALK, size=77777)] == expected
    listener = pa.Listener(home)
    for _ in range(2):
        assert listener.feed(np.int16(32767 * cut_short.numpy())) == []
        (phrase,) = listener.flush()
        assert phrase.slots == SLOTS and phrase.start == pytest.approx(expected[0].start, abs=0.05)
    for chunk in torch.zeros(2, 320), torch.tensor([torch.nan]):
        with pytest.raises(ValueError, match=r"one channel|NaN"):
            listener.feed(chunk)


def test_a_command_with_a_pause_in_it_is_waited_for():
    home = pa.Recognizer.english(grammar=HOME, threshold=0.7)
    halting = scene([command()[:21600], command()[21600:]], 1.0)[0]
    assert [phrase.slots for phrase, _ in listened(home, halting)] == [SLOTS]


def test_a_wake_word_inside_talk_comes_once_and_within_half_a_second():
    spotting = pa.Recognizer.english(["kitchen lights"], spot=True)
    waveform = scene([in_talk(), CLIPS[1].waveform] * 3, 0.13)[0]
    found = listened(spotting, waveform)
    expected = [phrase.end for phrase in spotting.phrases(waveform)[0]]
    assert [phrase.end for phrase, _ in found] == pytest.approx(expected, abs=0.1) != []
    assert all(when - phrase.end < 0.5 for phrase, when in found)


@pytest.mark.parametrize("spot", [False, True])
def test_its_memory_does_not_grow_in_endless_talk(spot):
    listener = pa.Listener(pa.Recognizer.english(["open the window"], spot=spot))
    talk, sizes = torch.cat([clip.waveform[6000:-9000] for clip in CLIPS] * 8), []
    for _ in range(4):
        assert listener.feed(talk) == []
        held = {
            name: value
            for name, value in vars(listener).items()
            if name not in ("recognizer", "_finder")
        }
        sizes.append(len(pickle.dumps(held)))
    assert max(sizes[2:]) < 1.5 * max(sizes[:2])


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "ULAW"])
@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64"])
def test_a_piped_wav_reads_as_libsndfile_reads_it_whatever_length_it_states(subtype, format):
    file = io.BytesIO()
    soundfile.write(
        file, np.random.default_rng(0).uniform(-1, 1, (1002, 2)), 22050, subtype, format=format
    )
    content, expected = bytearray(file.getvalue()), soundfile.read(io.BytesIO(file.getvalue()))[0]
    content[(place := content.index(b"data") + 4) : place + 4] = bytes(4)
    rate, chunks = from_pipe(io.BytesIO(content), "x", None, 1)
    assert rate == 22050 and np.concatenate(list(chunks)) == pytest.approx(expected[:, 1], abs=1e-6)
    for broken in content[:30], b"", b"fLaC" + bytes(40):
        with pytest.raises(ValueError, match=r"^x: "):
            from_pipe(io.BytesIO(broken), "x", None, None)


@pytest.mark.parametrize("raw", [False, True])
def test_a_line_comes_through_a_real_pipe_while_it_is_still_open(raw):
    file = io.BytesIO()
    soundfile.write(file, TALK.numpy(), 16000, "PCM_16", format="RAW" if raw else "WAV")
    content, line = (
        file.getvalue(),
        ["listen", "-", "--grammar", str(HOME), *["--raw-rate", "16000"] * raw],
    )
    with subprocess.Popen(
        [sys.executable, "-m", "torch_pitchasr", *line],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        process.stdin.write(content[: 2 * 16000 * 5])
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        rest = process.communicate(content[2 * 16000 * 5 :])[0]
        watchdog.cancel()
    assert process.returncode == 0 and first["slots"] == json.loads(rest)["slots"] == SLOTS


def test_a_microphone_and_a_file(pitchasr, monkeypatch, tmp_path):
    class Stream(io.BytesIO):
        def __init__(self, rate, _block, device, channels, *_):
            assert (rate, device, channels) == (48000, "usb", 1)
            super().__init__(resample(TALK, 16000, rate).numpy().tobytes())

        def read(self, frames):
            if not (content := super().read(4 * frames)):
                raise KeyboardInterrupt
            return np.frombuffer(content, np.float32)[:, None].copy(), False

    about = {"default_samplerate": 48000.0, "max_input_channels": 2}
    library = types.SimpleNamespace(
        InputStream=Stream, PortAudioError=OSError, query_devices=lambda *_: about
    )
    soundfile.write(tmp_path / "a.flac", TALK.numpy(), 16000)
    monkeypatch.setitem(sys.modules, "sounddevice", library)
    for source, expected in (["--microphone", "usb"], 130), ([tmp_path / "a.flac"], 0):
        status, printed, _ = pitchasr("listen", *source, "--grammar", HOME)
        assert (
            status == expected
            and [json.loads(x)["slots"] for x in printed.splitlines()] == [SLOTS] * 2
        )
    monkeypatch.setitem(sys.modules, "sounddevice", None)
    status, _, messages = pitchasr("listen", "--grammar", HOME)
    assert status == 2 and "pip install sounddevice" in messages
