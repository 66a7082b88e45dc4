"""No click, knock, beep, offset, hum or stretch of zeros decides a level or a noise estimate."""

import math

import numpy as np
import pytest
import scipy.signal
import torch
from torch.nn.functional import pad

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.data.mixing import active_power

RATE, LEAD = 8000, 8000
TIME = torch.arange(RATE) / RATE
EVENTS = {
    "click": torch.tensor([1.0, -1, -1, 1, 1]).repeat(16),
    "knock": ((2 * math.pi * 210 * TIME).sin() * (-30 * TIME).exp())[:3000],
    "beep": (2 * math.pi * 1000 * TIME).sin()[:2400],
}
DISTURBANCES = pytest.mark.parametrize("kind", [*EVENTS, "offset", "hum", "zeros"])
SPEECH = slice(LEAD // 80 + 30, -30)


def quiet_speech():
    """Peaks at -34 dBFS, after a second of the hiss that lies under it."""
    speech = spoken()[2].waveform
    speech = pad(0.02 * speech / speech.abs().max(), (LEAD, 0))
    return (speech + 2e-4 * torch.randn_like(speech))[None]


def disturbed(waveform, kind):
    samples = waveform.shape[1]
    if kind in EVENTS:
        return waveform + 0.9 * pad(EVENTS[kind], (4000, samples - 4000 - len(EVENTS[kind])))
    if kind == "zeros":
        return waveform * (torch.arange(samples) > LEAD - 2000)
    hum = 0.03 * (2 * math.pi * 50 * torch.arange(samples) / RATE).sin()
    return waveform + (hum if kind == "hum" else 0.1)


@DISTURBANCES
@pytest.mark.parametrize("causal", [False, True])
def test_the_level_and_the_noise_estimate_stay(kind, causal):
    front, waveform = pa.frontend("md-vad", causal=causal), quiet_speech()
    plain, changed = (front.analyze(x) for x in (waveform, disturbed(waveform, kind)))
    for part, nepers in ("log_spectrum", 0.06), ("log_noise", 0.15):
        before, after = (getattr(a, part)[0, SPEECH, 5:] for a in (plain, changed))
        assert (before - after).abs().mean() < nepers, part


@pytest.mark.parametrize("kind", EVENTS)
def test_an_event_as_loud_as_the_speech_stays_out_of_its_noise_estimate(kind):
    front, waveform = pa.frontend("md-vad", speech_level=None), quiet_speech()
    track, event = front.tracker(waveform), 0.01 * EVENTS[kind]
    end = (int(track.f0[0].nonzero()[0]) - 24) * 80
    changed = waveform + pad(event, (end - len(event), waveform.shape[1] - end))
    before, after = (front.analyze(x, f0=track) for x in (waveform, changed))
    assert (after.log_noise - before.log_noise)[0, end // 80 + 6 :].mean().abs() < 0.05
    loudest = (after.log_spectrum - before.log_spectrum).flatten().argmax()
    assert after.mask.flatten()[loudest] < 0.1


@DISTURBANCES
@pytest.mark.parametrize("name", ["enhancer", "melcep", "harmonic", "adaptive"])
def test_audio_comes_back_at_the_level_of_its_speech(kind, name):
    module = pa.Enhancer(RATE) if name == "enhancer" else pa.vocoder(name, RATE)
    waveform = quiet_speech()
    # Hum covers this voice's fundamental, so only the band above it can be matched to the input's.
    reference = waveform if kind == "hum" and name != "enhancer" else module(waveform)
    before, after = (
        torch.fft.rfft(x[0, LEAD:])[1000:].norm()
        for x in (reference, module(disturbed(waveform, kind)))
    )
    assert abs(20 * math.log10(after / before)) < 1


@DISTURBANCES
def test_mix_sets_the_same_snr(kind):
    waveform = quiet_speech()
    before, after = (
        (pa.mix(x, torch.randn(9000), 10, RATE) - x).std()
        for x in (waveform, disturbed(waveform, kind))
    )
    assert abs(20 * math.log10(after / before)) < 1


def test_the_active_level_is_method_b_of_p56_written_out():
    speech = quiet_speech()[0].double().numpy()
    pole = math.exp(-1 / (0.03 * RATE))
    envelope = np.abs(speech)
    for _ in range(2):
        envelope = scipy.signal.lfilter([1 - pole], [1, -pole], envelope)
    for threshold in np.geomspace(1e-5, 1e-2, 400):
        active = np.convolve(envelope >= threshold, np.ones(1601))[: len(speech)] > 0
        power = (speech**2).sum() / active.sum()
        if 10 * math.log10(power / threshold**2) <= 15.9:
            break
    assert 10 * math.log10(active_power(torch.tensor(speech), RATE) / power) == pytest.approx(
        0, abs=0.15
    )


def test_model_combination_takes_no_zeros_for_the_noise():
    plain = pa.Recognizer.load().with_frontend("fbank")
    combined, noisy = pa.Recognizer(plain.frontend, plain.hmm, pmc=True), quiet_speech()
    before, after = (combined(x)[0][0, SPEECH.start : 200] for x in (noisy, pad(noisy, (0, 30000))))
    assert (before - after).abs().mean() < 0.02 * before.abs().mean()


def test_a_thump_inside_the_speech_leaves_its_active_level():
    speech = 0.2 * spoken()[2].waveform.repeat(15)
    thumped = speech + pad(0.5 * (2 * math.pi * 90 * TIME[:640]).sin(), (RATE, len(speech) - 8640))
    assert active_power(thumped, RATE) == pytest.approx(active_power(speech, RATE), rel=0.1)


def test_hum_does_not_make_fricatives_count_as_noise():
    front, waveform = pa.frontend("md-vad"), quiet_speech() / 4
    hum = 0.05 * (2 * math.pi * 60 * torch.arange(waveform.shape[1]) / RATE).sin()
    plain, hummed = (front.analyze(x).activity for x in (waveform, waveform + hum))
    assert hummed.unvoiced.sum() > 0.6 * plain.unvoiced.sum() > 20


@pytest.mark.parametrize("name", ["6_lucas_0", "6_lucas_36", "6_theo_18", "7_lucas_14"])
def test_a_short_vowel_is_no_knock(data, name):
    waveform, _ = pa.load_audio(next((data / "fsdd").rglob(f"{name}.wav")))
    signal = pa.nn.Conditioning(pa.nn.Framing(RATE))(waveform)
    assert signal.audible.all()


def test_a_beep_is_no_word_even_without_a_mask():
    recognizer, speech = pa.Recognizer.load().with_frontend("mfcc"), quiet_speech()
    speech = speech + 5e-4 * torch.randn_like(speech)
    tones = 0.9 * (2 * math.pi * torch.arange(400, 3000, 200)[:, None] * TIME[:3200]).sin()
    beeped = speech + pad(tones, (3000, speech.shape[1] - 6200))

    def early(found):
        return sum(word.end < LEAD / RATE for words in found for word in words)

    assert early(recognizer.decode(recognizer.frontend(beeped))) > 0
    assert early(recognizer.recognize(beeped)) == 0
