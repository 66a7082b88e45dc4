"""What people record with is read whole, or refused with the cause."""

import io
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
import torch

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.io import audio
from torch_pitchasr.io.audio import AudioError

RATE = 16000
SPEECH = np.tile(spoken(RATE)[2].waveform.numpy(), 2)
CODECS = {
    "a.m4a": "aac",
    "lossless.m4a": "alac",
    "a.mp4": "aac",
    "a.webm": "libopus",
    "a.wma": "wmav2",
    "a.mp3": "libmp3lame",
    "a.opus": "libopus",
}


def encode(path, codec, **options):
    with av.open(path, "w", options=options) as file:
        stream = file.add_stream(codec, RATE, layout="mono")
        stream.bit_rate = 64000
        frame = av.AudioFrame.from_ndarray(SPEECH[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def seconds_by_ffmpeg(path):
    with av.open(path) as file:
        return sum(frame.samples / frame.sample_rate for frame in file.decode(audio=0))


@pytest.mark.parametrize("name", CODECS)
def test_every_sample_that_ffmpeg_decodes_is_read(tmp_path, name):
    path = encode(tmp_path / name, CODECS[name])
    waveform, rate = pa.load_audio(path)
    assert waveform.shape[1] == pytest.approx(rate * seconds_by_ffmpeg(path), abs=1)
    heard = pa.load_audio(path, RATE)[0][0].numpy()
    assert abs(len(heard) - len(SPEECH)) <= 2048
    assert np.std(heard) == pytest.approx(np.std(SPEECH), rel=0.1)


def test_mp3s_without_a_length_and_joined_ones_keep_their_end(tmp_path):
    soundfile.write(
        tmp_path / "whole.mp3", SPEECH, RATE, bitrate_mode="VARIABLE", compression_level=0.3
    )
    whole = (tmp_path / "whole.mp3").read_bytes()
    tagged = encode(tmp_path / "tagged.mp3", "libmp3lame", write_xing="0").read_bytes()
    bare = whole[whole.index(whole[:2], whole.index(b"Xing") + 100) :]
    for content, copies in (bare, 1), (whole * 2, 2), (tagged * 3, 3):
        (tmp_path / "a.mp3").write_bytes(content)
        assert 0 <= pa.load_audio(tmp_path / "a.mp3")[0].shape[1] / copies - len(SPEECH) < 2000


def test_flac_of_unknown_length_and_joined_oggs(tmp_path):
    soundfile.write(tmp_path / "a.flac", SPEECH, RATE)
    content, whole = (
        bytearray((tmp_path / "a.flac").read_bytes()),
        pa.load_audio(tmp_path / "a.flac"),
    )
    struct.pack_into(">I", content, 22, 0)
    (tmp_path / "piped.flac").write_bytes(content)
    assert pa.load_audio(tmp_path / "piped.flac")[0].equal(whole[0])
    for name in "ab":
        soundfile.write(tmp_path / f"{name}.ogg", SPEECH, RATE)
    (tmp_path / "c.ogg").write_bytes(b"".join((tmp_path / f"{n}.ogg").read_bytes() for n in "ab"))
    assert pa.load_audio(tmp_path / "c.ogg")[0].shape[1] == pytest.approx(2 * len(SPEECH), abs=1024)


@pytest.mark.parametrize("name", ["a.m4a", "a.webm", "a.flac"])
def test_a_file_that_was_cut_off_is_named(tmp_path, name):
    content = encode(tmp_path / name, CODECS.get(name, "flac")).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(AudioError, match=f"{name}: damaged"):
        pa.load_audio(tmp_path / name)


def test_a_playlist_is_not_followed(tmp_path):
    soundfile.write(tmp_path / "other.wav", SPEECH, RATE)
    (tmp_path / "a.m4a").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(AudioError, match="not audio"):
        pa.load_audio(tmp_path / "a.m4a")


def test_segments_of_a_codec_that_cannot_seek_are_cut_from_one_decoding(tmp_path, monkeypatch):
    soundfile.write(tmp_path / "a.wav", SPEECH, 8000, "GSM610")
    rows = "".join(f"a.wav,{n},{n + 1},one\n" for n in range(5))
    (tmp_path / "m.csv").write_text(f"path,start,end,text\n{rows}")
    calls, decode = [], audio.through_ffmpeg
    monkeypatch.setattr(audio, "through_ffmpeg", lambda file: calls.append(1) or decode(file))
    joined = torch.cat([clip.waveform for clip in pa.load_clips(tmp_path / "m.csv", 8000)])
    np.testing.assert_allclose(joined, soundfile.read(tmp_path / "a.wav", 40000)[0], atol=1e-3)
    assert len(calls) == 1


def test_standard_input(tmp_path, monkeypatch, pitchasr):
    content = encode(tmp_path / "a.m4a", "aac").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert pitchasr("recognize", "-")[1].split() == ["stdin", *spoken()[2].words * 2]


def test_channels_that_cancel_are_not_averaged_into_silence(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([SPEECH, -SPEECH], 1), RATE, "FLOAT")
    np.testing.assert_allclose(pa.load_audio(tmp_path / "a.wav")[0][0], SPEECH, atol=1e-6)
