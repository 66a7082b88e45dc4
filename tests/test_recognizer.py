import json
import subprocess
import sys

import pytest
import safetensors
import safetensors.torch
import torch
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.digits import an4, digit_strings
from recipes.noisy_digits.segments import align
from tests.signals import melody, spoken
from torch_pitchasr.data import load_noises
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.evaluation.results import error_counts
from torch_pitchasr.recognizer import PACKAGED_MODEL


@pytest.fixture(scope="module")
def dev_strings(data):
    return digit_strings(an4(data / "an4", "dev"))


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_the_packaged_model_reads_the_synthetic_clips(recognizer, rate):
    clips = spoken(rate)
    assert recognizer.transcribe(*pad_batch([c.waveform for c in clips]), sample_rate=rate) == [
        list(c.words) for c in clips
    ]


def test_a_string_cut_at_any_word_gives_the_rest_of_its_words(recognizer):
    for clip in spoken():
        (words,) = recognizer.align(clip.waveform, [clip.words])
        rests = [clip.waveform[round(8000 * word.start) :] for word in words[:-1]]
        wanted = [list(clip.words[first:]) for first in range(len(rests))]
        assert recognizer.transcribe(*pad_batch(rests)) == wanted


def test_the_packaged_model_is_small():
    assert PACKAGED_MODEL.stat().st_size < 4e6


def test_word_times_move_with_the_audio(recognizer):
    waveform = spoken()[0].waveform
    (early,), (late,) = (
        recognizer.recognize(waveform),
        recognizer.recognize(pad(waveform, (8000, 0))),
    )
    assert [w.start + 1 for w in early] == pytest.approx([w.start for w in late], abs=0.05)
    assert all(0.1 < word.end - word.start < 0.8 for word in early)


def test_masks_help_real_speech_in_real_noise(recognizer, dev_strings, data):
    noises = load_noises(data / "noise/train/city.ogg")
    plain, tunnel, packaged = (
        pa.evaluate(system, dev_strings[:12], noises, [5]).accuracy([5]).value
        for system in (
            recognizer.with_frontend("fbank"),
            recognizer.with_frontend("md-tunnel"),
            recognizer,
        )
    )
    assert plain + 15 < tunnel <= packaged


@pytest.mark.parametrize("frontend", [None, "md-tunnel"])
def test_gain_changes_no_word_and_trimming_or_padding_adds_none(recognizer, dev_strings, frontend):
    recognizer, clips = recognizer.with_frontend(frontend), dev_strings[::5]
    waveforms, room = [clip.waveform for clip in clips], 3e-4 * torch.randn(16000)
    heard = recognizer.transcribe(*pad_batch(waveforms))
    for gain in (10**-1.5, 10**0.5):
        assert recognizer.transcribe(*pad_batch([gain * x for x in waveforms])) == heard
    aligned = {clip.id: words for clip, words in align(recognizer, clips)}
    spans = [(int(8000 * aligned[c.id][0].start), int(8000 * aligned[c.id][-1].end)) for c in clips]
    variants = {
        "trimmed": [x[start:end] for x, (start, end) in zip(waveforms, spans, strict=True)],
        "silence": [pad(x, (24000, 24000)) for x in waveforms],
        "room tone": [torch.cat([room, x, room]) for x in waveforms],
    }
    for name, changed in variants.items():
        pairs = zip(clips, recognizer.transcribe(*pad_batch(changed)), strict=True)
        counts = torch.tensor([error_counts(clip.words, words) for clip, words in pairs]).sum(0)
        words, substitutions, deletions, insertions = counts.tolist()
        assert insertions == 0 and substitutions + deletions < 0.08 * words, name


def test_silence_and_steady_noise_hold_no_words(recognizer):
    batch = torch.stack([torch.zeros(16000), torch.full((16000,), 0.3), 0.05 * torch.randn(16000)])
    assert recognizer.transcribe(batch) == [[], [], []]


def test_a_melody_holds_no_words(recognizer):
    assert recognizer.transcribe(melody(8000)) == [[]]


def test_the_beam_keeps_the_words(recognizer):
    batch = pad_batch([pa.mix(c.waveform, torch.randn(9999), 10, 8000) for c in spoken()])
    assert pa.Recognizer(recognizer.frontend, recognizer.hmm, beam=120).transcribe(
        *batch
    ) == recognizer.transcribe(*batch)


def test_parallel_model_combination_explains_noise_as_silence(recognizer):
    plain, clip = recognizer.with_frontend("fbank"), spoken()[0]
    noisy = pa.mix(pad(clip.waveform, (4000, 4000)), torch.randn(9999), 5, 8000)[None].to(
        plain.device
    )
    before, after = (
        pa.Recognizer(plain.frontend, plain.hmm, pmc=pmc)(noisy)[0][0, :40, :3].amax(-1).mean()
        for pmc in (False, True)
    )
    assert after > before + 10
    with pytest.raises(ValueError, match="PMC needs fbank"):
        pa.Recognizer(recognizer.frontend, recognizer.hmm, pmc=True)


@pytest.mark.parametrize(
    ("waveform", "lengths", "message"),
    [
        (torch.zeros(1, 0), None, "empty"),
        (torch.zeros(1, 100), None, "shorter than one frame"),
        (torch.zeros(2, 999), torch.tensor([999, 100]), "item 1 is shorter than one frame"),
        (torch.zeros(2, 999), torch.tensor([999, 1000]), "item 1 has length 1000"),
        (torch.zeros(2, 999), torch.tensor([1.0, 0.5]), "whole number of samples"),
        (torch.full((1, 999), torch.nan), None, "item 0 holds NaN"),
        (torch.zeros(8000, 2), None, "transpose"),
        (torch.zeros(1, 2, 8000), None, "average the channels"),
        (torch.zeros(1, 999, dtype=torch.int32), None, "ambiguous"),
    ],
)
def test_bad_audio_gets_a_clear_error(recognizer, waveform, lengths, message):
    with pytest.raises((ValueError, TypeError), match=message):
        recognizer.transcribe(waveform, lengths)


def test_integers_the_16_bit_scale_and_stereo(recognizer):
    clip = spoken()[0]
    for waveform in ((clip.waveform * 32767).short(), clip.waveform * 32768):
        assert recognizer.transcribe(waveform[None]) == [list(clip.words)]
    with pytest.warns(UserWarning, match="channels of one recording"):
        recognizer.transcribe(torch.stack([clip.waveform, 0.5 * clip.waveform]))


def test_saving_keeps_every_weight_and_setting(tmp_path, recognizer):
    original = recognizer.with_frontend(
        "md-vad", threshold=[float(i) for i in range(23)], learnable=True
    ).cpu()
    original.frontend.mask.slope.data.fill_(0.37)
    original.hmm.word_penalty = 7.0
    original.save(tmp_path / "model")
    loaded, waveform = pa.Recognizer.load(tmp_path / "model"), spoken()[0].waveform[None]
    assert loaded.frontend.describe() == original.frontend.describe()
    assert loaded.hmm.settings == original.hmm.settings
    assert loaded(waveform)[0].equal(original(waveform)[0])


def test_damaged_and_foreign_model_files_are_named(tmp_path):
    content = PACKAGED_MODEL.read_bytes()
    with safetensors.safe_open(PACKAGED_MODEL, "pt") as file:
        newer = json.loads(file.metadata()["torch_pitchasr"]) | {"version": 99}
    files = {
        "damaged, or not": [b"", content[:5000], content[:-1]],
        "checksum": [content[:-1] + bytes([content[-1] ^ 1]), content.replace(b"8000", b"9000", 1)],
        "not a torch_pitchasr": [safetensors.torch.save({"a": torch.ones(1)})],
        "version 99": [safetensors.torch.save({}, {"torch_pitchasr": json.dumps(newer)})],
    }
    for message, versions in files.items():
        for version in versions:
            (tmp_path / "bad").write_bytes(version)
            with pytest.raises(ValueError, match=f"bad: .*{message}|bad: damaged"):
                pa.Recognizer.load(tmp_path / "bad")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("mffc", {}, "unknown front end 'mffc'; choose from fbank, mfcc"),
        ("mfcc", {"threshold": 1}, "no setting 'threshold'"),
        ("md-vad", {"threshold": "high"}, "threshold must be"),
        ("md-vad", {"threshold": [1, 2]}, "one value or 23"),
        ("mfcc", {"append_mask": True}, "no mask"),
        ("fbank", {"f_max": 5000}, "does not fit 8000 Hz"),
    ],
)
def test_bad_settings_are_explained(name, settings, message):
    with pytest.raises(ValueError, match=message):
        pa.frontend(name, **settings)


def test_a_model_refuses_features_that_it_was_not_trained_on(recognizer):
    with pytest.raises(ValueError, match="cannot take these sifting features"):
        recognizer.with_frontend("sifting")


def test_imports_stay_light():
    script = """
import sys
import torch_pitchasr as pa, torch_pitchasr.cli
assert "torch" not in sys.modules
model = pa.Recognizer.load()
assert not {"lightning", "matplotlib", "numba", "triton"} & set(sys.modules)
import torch
model.transcribe(torch.zeros(1, 999))
assert "torch._dynamo" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
