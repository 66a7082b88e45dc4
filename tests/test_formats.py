"""What people record with is read whole, or refused with the cause."""

import io
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import correlate

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.io import audio
from torch_pitchasr.io.audio import AudioError
from torch_pitchasr.io.encoding import WRITTEN_SUFFIXES, audio_bytes, save_audio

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


def encode(path, codec, title=None, **options):
    with av.open(path, "w", options=options) as file:
        file.metadata.update({"title": title} if title else {})
        stream = file.add_stream(codec, RATE, layout="mono")
        stream.codec_context.bit_rate = 64000
        frame = av.AudioFrame.from_ndarray(SPEECH[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


def seconds_by_ffmpeg(path):
    with av.open(path) as file:
        return sum(frame.samples / frame.sample_rate for frame in file.decode(audio=0))


@pytest.mark.parametrize("name", ["a.m4a", "a.webm"])
def test_a_tag_that_is_not_utf8_is_harmless(tmp_path, name):
    path = encode(tmp_path / name, CODECS[name], title="cafe noir")
    expected, content = pa.load_audio(path)[0], path.read_bytes()
    assert b"cafe noir" in content
    path.write_bytes(content.replace(b"cafe noir", "café noir".encode("latin-1")))
    assert torch.equal(pa.load_audio(path)[0], expected)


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


def lag_of(heard, original):
    return correlate(heard, original).argmax() - len(original) + 1


def write_with_timestamps(path, codec, late, gap, video):
    """The speech, ``late`` seconds in and with a ``gap`` in its middle."""
    with av.open(path, "w") as file:
        sound = file.add_stream(codec, RATE, layout="mono")
        if video:
            picture = file.add_stream("mpeg4", 1, width=32, height=32)
            for second in range(9):
                frame = av.VideoFrame(32, 32, "yuv420p")
                frame.pts = second
                file.mux(picture.encode(frame))
            file.mux(picture.encode(None))
        frame = av.AudioFrame.from_ndarray(SPEECH[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        for packet in [*sound.encode(frame), *sound.encode(None)]:
            delay = late + gap * (packet.pts * packet.time_base >= len(SPEECH) / 2 / RATE)
            packet.pts = packet.dts = packet.pts + round(delay / packet.time_base)
            file.mux(packet)
    return path


@pytest.mark.parametrize(
    ("name", "codec", "late", "gap", "video"),
    [
        ("a.mkv", "flac", 3, 0, True),
        ("a.mkv", "aac", 0, 2, True),
        ("a.mka", "flac", 3, 0.2, False),
        ("a.m4a", "aac", 0, 2, False),
        ("a.mp4", "alac", 1.5, 40, True),
        ("a.webm", "libopus", 0.5, 1, False),
    ],
)
def test_a_late_start_and_a_gap_keep_the_containers_clock(tmp_path, name, codec, late, gap, video):
    path = write_with_timestamps(tmp_path / name, codec, late, gap, video)
    heard, piece = pa.load_audio(path, RATE)[0][0].numpy(), SPEECH[RATE // 2 : 2 * RATE]
    middle = round((late + gap / 2) * RATE) + len(SPEECH) // 2
    first, second = lag_of(heard[:middle], piece), middle + lag_of(heard[middle:], piece)
    assert first / RATE == pytest.approx(late + 0.5, abs=0.07)  # AAC's delay in Matroska.
    assert (second - first) / RATE == pytest.approx(gap + len(SPEECH) / 2 / RATE, abs=0.003)


@pytest.mark.parametrize("size", [1, 100, 2000, 100_000])
def test_bytes_after_an_mp3s_last_frame_are_harmless(tmp_path, size):
    content = encode(tmp_path / "a.mp3", "libmp3lame").read_bytes()
    whole = pa.load_audio(tmp_path / "a.mp3")[0]
    for trailing in bytes(size), np.random.default_rng(size).bytes(size):
        (tmp_path / "b.mp3").write_bytes(content + trailing)
        assert pa.load_audio(tmp_path / "b.mp3")[0].equal(whole)


def test_an_mp3_whose_frames_were_overwritten_is_named(tmp_path):
    content = encode(tmp_path / "a.mp3", "libmp3lame").read_bytes()
    third = len(content) // 3
    for rest in bytes(2 * third), bytes(third) + content[2 * third :]:
        (tmp_path / "b.mp3").write_bytes(content[:third] + rest)
        with pytest.raises(AudioError, match=r"b\.mp3: damaged"):
            pa.load_audio(tmp_path / "b.mp3")


@pytest.mark.parametrize("suffix", WRITTEN_SUFFIXES)
@pytest.mark.parametrize("rate", [16000, 44100])
def test_what_is_written_keeps_the_length_and_timing_of_what_was_read(tmp_path, suffix, rate):
    speech = spoken(rate)[2].waveform[: rate + 123]
    save_audio(tmp_path / f"a{suffix}", speech, rate)
    read, its_rate = pa.load_audio(tmp_path / f"a{suffix}")
    save_audio(tmp_path / f"b{suffix}", read.clamp(-1, 1), its_rate)
    assert pa.load_audio(tmp_path / f"b{suffix}")[0].shape == read.shape
    assert lag_of(pa.load_audio(tmp_path / f"b{suffix}", rate)[0][0], speech) == 0


@pytest.mark.parametrize("suffix", [".mp3", ".aac"])
def test_empty_audio_has_no_first_packet_to_mend(suffix):
    assert audio_bytes(SPEECH[:0], RATE, suffix) == b""


def test_enhance_says_when_it_drops_a_video(tmp_path, pitchasr):
    for name, video in ("film.mkv", True), ("sound.mkv", False):
        source = write_with_timestamps(tmp_path / name, "flac", 0, 0, video)
        status, _, messages = pitchasr("enhance", source, "--out", tmp_path / "out")
        assert status == 0 and (f"{name}: only its audio is written" in messages) == video
