import numpy as np
import pysptk
import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import harmonics, spoken, vowel
from torch_pitchasr.evaluation.quality import Unscorable, quality_scores
from torch_pitchasr.vocoders.synthesis import filter_excitation, minimum_phase, pulse_train

EVERY_VOCODER = pytest.mark.parametrize("name", ["melcep", "adaptive", "harmonic"])


@pytest.mark.parametrize("order", [24, 39])
def test_mel_cepstra_agree_with_pysptk(data, order):
    vocoder = pa.vocoder("melcep", order=order)
    frames = (
        pa.load_audio(sorted(data.glob("an4/wav/an4_clstk/fash/cen*"))[0])[0][0].unfold(0, 400, 320)
        * vocoder.window
    )
    padded = np.pad(frames.double().numpy(), ((0, 0), (0, 112)))
    expected = pysptk.mcep(padded, order, 0.42, maxiter=100, threshold=1e-9, etype=1, eps=1e-14)
    np.testing.assert_allclose(vocoder.mel_cepstra(frames), expected, atol=1e-3)


def test_the_synthesis_filter_is_pysptks_mlsa_filter():
    cepstrum, source = pa.vocoder("melcep", order=24).cepstrum, torch.randn(1, 1600)
    coefficients = torch.randn(25) / torch.arange(1, 26) / 2
    log_magnitude, phase = cepstrum.log_response(coefficients.expand(1, 20, 25))
    assert_close(minimum_phase(log_magnitude), phase, atol=1e-4, rtol=0)
    ours = filter_excitation(source, 0 * source, torch.zeros(1), log_magnitude, phase, 80)[0]
    b, delay = pysptk.mc2b(coefficients.double().numpy(), 0.42), pysptk.mlsadf_delay(24, 5)
    theirs = [pysptk.mlsadf(x * np.exp(b[0]), b, 0.42, 5, delay) for x in source[0].tolist()]
    np.testing.assert_allclose(ours[400:-40], theirs[400:-40], atol=0.01)


def test_the_pulse_train_is_a_sum_of_harmonics_with_unit_power():
    pulses = pulse_train(torch.full((1, 100), 160.0).double(), 80, 16000)[0]
    phase = 2 * torch.pi * 0.01 * torch.arange(1, 8001).double()
    assert_close(pulses, 0.2 * sum((k * phase).cos() for k in range(1, 50)))
    assert pulses.square().mean().item() == pytest.approx(1, abs=0.03)


@EVERY_VOCODER
def test_resynthesis_keeps_length_level_and_quality(name):
    speech = spoken(16000)[1].waveform[None, :-7]
    spoken_again = pa.vocoder(name)(speech)
    assert spoken_again.shape == speech.shape
    assert spoken_again.norm().item() == pytest.approx(speech.norm().item(), rel=1e-3)
    scores = quality_scores(speech, spoken_again, 16000)
    assert scores["pesq_nb"] > 2.8 and scores["stoi"] > 0.9


@EVERY_VOCODER
def test_pitch_and_speed_change_independently(name):
    shifted = pa.vocoder(name)(vowel(16000, 1.0, 120.0, noise=1e-4)[None], pitch=1.5, speed=0.5)
    assert shifted.shape == (1, 32000)
    assert pa.pitch_tracker(sample_rate=16000)(shifted).f0[0, 98].item() == pytest.approx(
        180, rel=0.02
    )


@EVERY_VOCODER
def test_silence_stays_silent_and_a_whisper_stays_unvoiced(name):
    whisper = torch.randn(8000) * torch.hann_window(8000) / 20
    silence, spoken_again = pa.vocoder(name)(torch.stack([0 * whisper, whisper]))
    assert silence.abs().max() < 1e-8
    assert not pa.vocoder(name).analyze(whisper[None]).f0.any()
    assert spoken_again[3000:5000].std() > 5 * spoken_again[:800].std()


def test_analysis_finds_where_the_harmonics_end():
    noise = torch.fft.irfft(torch.fft.rfft(torch.randn(8000)) * (torch.arange(4001) > 2000)) / 100
    waveform = (harmonics(torch.full((8000,), 143.0), 16000, highest=4000) + noise)[None]
    harmonic = pa.vocoder("harmonic").analyze(waveform)
    assert_close(harmonic.f0[0, 20:80], torch.full((60,), 143.0), atol=0.2, rtol=0)
    assert harmonic.max_voiced_frequency[0, 20:80].mean().item() == pytest.approx(4000, abs=700)
    bands = pa.vocoder("adaptive").analyze(waveform).aperiodicity[0, 20:80].mean(0)
    assert bands[:3].max() < 0.05 and bands[3:].min() > 0.5


def test_scores_of_identical_audio_are_the_standards_maxima():
    speech = spoken(16000)[0].waveform
    expected = {
        "pesq_nb_raw": 4.5,
        "pesq_nb": 4.549,
        "pesq_wb_raw": 4.5,
        "pesq_wb": 4.644,
        "stoi": 1,
    }
    assert quality_scores(speech, speech, 16000) == pytest.approx(expected, abs=2e-3)
    for unscorable in (0 * speech, speech[8000:9000]):
        with pytest.raises(Unscorable):
            quality_scores(unscorable, unscorable, 16000)


@EVERY_VOCODER
def test_a_low_note_without_overtones_keeps_its_level(name):
    time = torch.arange(16000)[None] / 16000
    note = 0.1 * (2 * torch.pi * 200 * time).sin() * (torch.pi * time).sin()
    assert pa.vocoder(name)(note).norm().item() == pytest.approx(note.norm().item(), rel=0.01)
