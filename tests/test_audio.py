import contextlib
import struct

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings

import torch_pitchasr as pa
from tests.mutations import SEEDED, mutated
from tests.signals import spoken
from torch_pitchasr.io import audio
from torch_pitchasr.io.audio import AudioError, RawFormat
from torch_pitchasr.io.encoding import audio_bytes

PCM = (spoken()[0].waveform * 32768).short().numpy()
WAVEFORM = torch.tensor(PCM / 32768).float()[None]


def wav_bytes():
    return audio_bytes(PCM / 32768, 8000)


@pytest.mark.parametrize(
    ("name", "kind", "subtype"),
    [
        *[
            ("a.wav", "WAV", subtype)
            for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
        ],
        ("A.WAV", "WAVEX", "PCM_24"),
        ("a.flac", "FLAC", "PCM_16"),
        ("a.sph", "NIST", "PCM_16"),
        ("sphere.wav", "NIST", "PCM_16"),
    ],
)
def test_lossless_forms_give_the_same_samples_and_features(tmp_path, name, kind, subtype):
    soundfile.write(
        tmp_path / name, PCM if "PCM" in subtype else PCM / 32768, 8000, subtype, format=kind
    )
    waveform, rate = pa.load_audio(tmp_path / name)
    assert rate == 8000 and waveform.equal(WAVEFORM)
    assert pa.frontend("mfcc")(waveform).features.equal(pa.frontend("mfcc")(WAVEFORM).features)


@pytest.mark.parametrize(
    ("name", "subtype"),
    [("a.wav", "PCM_U8"), ("a.wav", "ULAW"), ("a.wav", "ALAW"), ("a.ogg", None), ("a.mp3", None)],
)
def test_lossy_forms_come_close_also_when_read_in_parts(tmp_path, monkeypatch, name, subtype):
    soundfile.write(tmp_path / name, PCM / 32768, 8000, subtype)
    whole = pa.load_audio(tmp_path / name)[0]
    assert (whole - WAVEFORM).norm() < 0.25 * WAVEFORM.norm()
    monkeypatch.setattr(audio, "_READ_FRAMES", 1000)
    torch.testing.assert_close(pa.load_audio(tmp_path / name)[0], whole)


@pytest.mark.parametrize("stated", [0, 1000, 10**8, 0xFFFFFFFF])
@pytest.mark.parametrize("riff_too", [False, True])
def test_a_wrong_length_in_the_header_loses_nothing(tmp_path, stated, riff_too):
    content = bytearray(wav_bytes())
    struct.pack_into("<I", content, 40, stated)
    if riff_too:
        struct.pack_into("<I", content, 4, min(stated + 36, 0xFFFFFFFF))
    (tmp_path / "a.wav").write_bytes(content)
    assert pa.load_audio(tmp_path / "a.wav")[0].equal(WAVEFORM)


def test_a_chunk_after_the_samples_is_not_audio(tmp_path):
    (tmp_path / "a.wav").write_bytes(
        wav_bytes() + b"LIST" + struct.pack("<I", 12) + b"INFOISFT\0\0\0\0"
    )
    assert pa.load_audio(tmp_path / "a.wav")[0].equal(WAVEFORM)


@pytest.mark.parametrize(("order", "dtype"), [("little", "<i2"), ("big", ">i2")])
def test_headerless_audio_needs_its_layout(tmp_path, order, dtype):
    PCM.astype(dtype).tofile(tmp_path / "a.raw")
    assert pa.load_audio(tmp_path / "a.raw", raw=RawFormat(8000, order))[0].equal(WAVEFORM)
    with pytest.raises(AudioError, match=r"a\.raw: it has no header"):
        pa.load_audio(tmp_path / "a.raw")


def test_channels_are_averaged_or_chosen(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.stack([0 * PCM, PCM], 1), 8000)
    assert pa.load_audio(tmp_path / "a.wav")[0].equal(WAVEFORM / 2)
    assert pa.load_audio(tmp_path / "a.wav", channel=1)[0].equal(WAVEFORM)
    with pytest.raises(AudioError, match="no channel 2"):
        pa.load_audio(tmp_path / "a.wav", channel=2)


def test_sphere_files_decode_to_their_wavs_exactly(data):
    files = sorted(data.glob("formats/sphere/*.sph"))
    assert len(files) == 7
    for path in files:
        expected, rate = soundfile.read(
            path.with_name(path.stem.removesuffix("_shn") + ".wav"), always_2d=True, dtype="float32"
        )
        waveform, our_rate = pa.load_audio(path, channel=expected.shape[1] - 1)
        assert our_rate == rate and np.array_equal(waveform[0], expected[:, -1]), path.name


def test_a_truncated_shorten_file_is_an_error(data, tmp_path):
    (tmp_path / "a.sph").write_bytes(
        (data / "formats/sphere/123_1pcle_shn.sph").read_bytes()[:9000]
    )
    with pytest.raises(AudioError, match=r"a\.sph: its shorten data"):
        pa.load_audio(tmp_path / "a.sph")


def test_unusable_files_are_named_with_the_cause(tmp_path):
    absurd = bytearray(wav_bytes())
    struct.pack_into("<I", absurd, 24, 2_000_000_000)
    soundfile.write(tmp_path / "nan.wav", np.full(999, np.nan), 8000, "FLOAT")
    cases = {
        "the file is empty": b"",
        "the audio is empty": wav_bytes()[:44],
        "damaged, or not audio": b"<html>",
        "sample rate of 2000000000": absurd,
        "NaN": (tmp_path / "nan.wav").read_bytes(),
        "too many": b"NIST_1A\n1024\nsample_count -i 99999999999\npcm,embedded-shorten",
    }
    for message, content in cases.items():
        (tmp_path / "a.wav").write_bytes(content)
        with pytest.raises(AudioError, match=rf"a\.wav: .*{message}"):
            pa.load_audio(tmp_path / "a.wav")


@settings(SEEDED)
@given(content=mutated(wav_bytes()[:120]))
def test_mutated_wavs_load_or_are_refused(tmp_path, content):
    (tmp_path / "a.wav").write_bytes(content)
    with contextlib.suppress(AudioError):
        waveform, _ = pa.load_audio(tmp_path / "a.wav")
        assert 0 < waveform.numel() <= 4 * len(content) and waveform.isfinite().all()
