"""The speech detector, and segments from its probabilities."""

import json
from itertools import pairwise

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.digits import an4
from tests.signals import melody, spoken
from torch_pitchasr.dsp import blocks


def conversation(rate=16000, gains=(1, 0.08, 1), pause=1.5, noise=3e-4):
    """Three talkers in turn, and the start and the end of each one's words."""
    parts, spans, aligner = [], [], pa.Recognizer.english()
    for clip, gain in zip(spoken(rate), gains, strict=True):
        parts.append(pad(gain * clip.waveform, (round(pause * rate), 0)))
        (words,) = aligner.align(parts[-1], [clip.words], sample_rate=rate)
        before = sum(map(len, parts[:-1])) / rate
        spans.append((before + words[0].start, before + words[-1].end))
    waveform = pad(torch.cat(parts), (0, rate))
    return waveform + noise * torch.randn_like(waveform), np.array(spans)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_it_finds_a_quiet_talker_between_loud_ones_at_any_level(causal, rate):
    (waveform, spans), detector = conversation(rate), pa.SpeechDetector(rate, causal=causal)
    found = detector(torch.stack([waveform, waveform / 30]))
    for segments in pa.Segmenting(margin=0)(found):
        assert np.array(segments) == pytest.approx(spans, abs=0.25)


@pytest.mark.parametrize("causal", [False, True])
def test_noise_music_hum_and_silence_are_not_speech(causal):
    hum = 0.1 * (torch.arange(48000) * 2 * torch.pi * 50 / 16000).sin()
    sounds = torch.stack([0.1 * torch.randn(48000), melody(16000), hum, torch.zeros(48000)])
    assert pa.Segmenting()(pa.SpeechDetector(causal=causal)(sounds)) == [[]] * 4


def test_real_speech_in_real_noise(data):
    clips, detector = an4(data / "an4", "dev", 16000)[::12], pa.SpeechDetector()
    (noise,) = pa.data.load_noises(data / "noise/train/city.ogg", 16000).values()
    right = []
    for clip in clips:
        padded = pad(clip.waveform, (16000, 16000))
        found = detector(pa.mix(padded, noise, 5, 16000, clip.id)[None])
        (words,) = pa.Recognizer.english().align(padded, [clip.words])
        is_word = torch.stack([(w.start < found.times) & (found.times < w.end) for w in words])
        right.append((found.probability[0] > 0.5) == is_word.any(0))
    assert torch.cat(right).float().mean() > 0.92


@pytest.mark.parametrize("causal", [False, True])
def test_a_long_recording_in_parts_is_close_to_the_whole(monkeypatch, causal):
    waveform, detector = conversation(8000)[0].repeat(2, 6), pa.SpeechDetector(8000, causal=causal)
    lengths = torch.tensor([waveform.shape[1], 40001])
    in_parts = detector(waveform, lengths).probability
    monkeypatch.setattr(blocks, "WHOLE_SECONDS", 999)
    difference = (in_parts - detector(waveform, lengths).probability).abs()
    assert difference.max() < 1e-3 if causal else difference.mean() < 0.01


@given(
    st.lists(st.tuples(st.sampled_from([0.0, 0.3, 0.6, 1.0]), st.integers(1, 300)), min_size=1),
    st.sampled_from([0.0, 0.35, 2.0]),
    st.sampled_from([4.0, 7.77, float("inf")]),
    st.sampled_from([0.0, 0.2, 1.0]),
)
@settings(max_examples=300, deadline=None)
def test_segments_keep_to_their_lengths_and_lose_no_speech(runs, least, most, margin):
    probability = np.concatenate([np.full(count, value) for value, count in runs])
    rules = pa.Segmenting(min_length=least, max_length=most, margin=margin, min_speech=0)
    found, covered = rules.stretches(probability, 0.01), np.zeros(len(probability), bool)
    for start, stop in found:
        assert min(100 * least, len(probability)) <= stop - start <= 100 * most
        assert 0 <= start < stop <= len(probability)
        covered[start:stop] = True
    assert covered[probability >= 0.5].all() and bool(found) == (probability >= 0.5).any()
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(found))


def test_blips_are_dropped_short_pauses_are_bridged_and_cuts_fall_in_pauses():
    runs = [(0, 100), (1, 5), (0, 100), (1, 200), (0, 30), (1, 100), (0, 100)]
    probability = np.concatenate([np.full(count, value, float) for value, count in runs])
    assert pa.Segmenting(margin=0).stretches(probability, 0.01) == [(205, 535)]
    (_, cut), (_, end) = pa.Segmenting(margin=0, max_length=3).stretches(probability, 0.01)
    assert 405 < cut < 435 and end == 535
    with pytest.raises(ValueError, match="twice min_length"):
        pa.Segmenting(min_length=20)


def test_every_format_has_the_segments_and_two_are_inputs_again(pitchasr, tmp_path):
    (waveform, spans), audio = conversation(), tmp_path / "a talk.wav"
    soundfile.write(audio, waveform.numpy(), 16000)
    for out in "s.jsonl", "s.rttm", "s.TextGrid", "segments":
        assert pitchasr("segment", audio, "--out", tmp_path / out)[0] == 0
    for format in "kaldi", "textgrid":
        assert pitchasr("segment", audio, "--format", format, "--out", tmp_path / format)[0] == 0
    jsonl, rttm, kaldi = (
        (tmp_path / n).read_text().splitlines() for n in ("s.jsonl", "s.rttm", "segments")
    )
    times = np.array([[record["start"], record["end"]] for record in map(json.loads, jsonl)])
    assert times == pytest.approx(spans + np.array([-0.2, 0.2]), abs=0.25)
    assert np.float64([line.split()[3:5] for line in rttm]).cumsum(1) == pytest.approx(times)
    assert np.float64([line.split()[2:] for line in kaldi]) == pytest.approx(times)
    for path in "s.TextGrid", "textgrid/a talk.TextGrid":
        tier = textgrid.openTextgrid(str(tmp_path / path), False).getTier("speech")
        assert np.array([entry[:2] for entry in tier.entries]) == pytest.approx(times)
    for listing in "s.jsonl", "kaldi":
        heard = pitchasr("recognize", tmp_path / listing)[1].splitlines()
        assert [tuple(line.split("\t")[1].split()) for line in heard] == [c.words for c in spoken()]
    again = pitchasr("segment", tmp_path / "s.jsonl", "--max-length", 1.5)[1].splitlines()
    again = np.array([[record["start"], record["end"]] for record in map(json.loads, again)])
    assert np.diff(again).max() <= 1.501 and again[-1, 1] == pytest.approx(times[-1, 1], abs=0.2)
    assert pitchasr("segment", audio, "--format", "kaldi", "--out", tmp_path)[0] == 2
