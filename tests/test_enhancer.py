import pytest
import torch
from torch.testing import assert_close
from torchaudio.functional import fftconvolve
from torchaudio.transforms import Spectrogram

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.dsp.packaged import LATEST, weights_file


def in_hiss(rate, snr=0):
    speech = spoken(rate)[0].waveform[None]
    return speech, pa.mix(speech, torch.randn(4 * rate), snr, rate)


def band(waveform, low, high, rate):
    hertz = torch.fft.rfftfreq(waveform.shape[-1], 1 / rate)
    return torch.fft.rfft(waveform)[..., (hertz > low) & (hertz < high)].norm()


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("causal", [False, True])
def test_it_removes_noise(rate, causal):
    (speech, noisy), enhancer = in_hiss(rate), pa.Enhancer(rate, causal=causal)
    assert (enhancer(noisy) - speech).norm() < 0.5 * (noisy - speech).norm()
    assert_close(pa.Enhancer(rate, strength=0, causal=causal)(noisy), noisy)


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
@pytest.mark.parametrize("causal", [False, True])
def test_it_spares_clean_speech(rate, causal):
    speech, _ = in_hiss(rate)
    assert (pa.Enhancer(rate, causal=causal)(speech) - speech).norm() < 0.1 * speech.norm()


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("rt60", [0.6, 1.0])
def test_it_takes_off_more_late_echoes_than_v2(causal, rt60):
    seconds, early = torch.arange(16000) / 16000, 640
    response = 0.04 * torch.randn(16000) * 10 ** (-3 * seconds / rt60)
    response[0] = 1
    speech = torch.cat([clip.waveform for clip in spoken(16000)])
    heard, wanted = (fftconvolve(speech, r)[: len(speech)] for r in (response, response[:early]))
    magnitudes = Spectrogram(512, power=1)  # A gain cannot mend the phases.
    made = (pa.Enhancer(causal=causal, weights=name)(heard[None])[0] for name in ("v3", "v2"))
    v3, *others = ((magnitudes(x) - magnitudes(wanted)).norm() for x in (*made, heard))
    assert v3 < 0.9 * min(others)


def test_attenuation_is_the_most_that_is_taken_off():
    noise = torch.randn(1, 32000) / 10
    for attenuation, least in (6, 5), (40, 20):
        taken = 20 * (noise.norm() / pa.Enhancer(attenuation=attenuation)(noise).norm()).log10()
        assert least < taken < attenuation + 0.01
    assert weights_file("enhancer", LATEST).stat().st_size < 4e6


def test_a_shallow_gain_keeps_more_of_a_doubtful_point():
    def share(attenuation):
        least = 10 ** (-attenuation / 20)
        gain = pa.Enhancer(attenuation=attenuation).denoiser.gain(torch.zeros(1)).item()
        return (gain - least) / (1 - least)

    assert share(20) == pytest.approx(2.2 / 3.2, abs=1e-4)
    assert share(120) == pytest.approx(0.5, abs=1e-4)


def test_higher_rates_keep_their_treble_and_lose_its_noise():
    speech = spoken(48000)[0].waveform[None]
    # Its hiss, mirrored to above 8 kHz, is a treble that comes and goes with the speech.
    hiss = pa.data.shape_spectrum(speech, (torch.arange(257) > 25).float())
    treble = 3 * hiss * torch.cos(torch.pi / 2 * torch.arange(speech.shape[1]))
    noise = 0.03 * treble.std() * torch.randn_like(speech)
    enhanced = pa.Enhancer(48000, attenuation=40)(speech + treble + noise)
    assert band(enhanced, 8200, 16000, 48000) > 0.8 * band(treble, 8200, 16000, 48000)
    assert band(enhanced, 17000, 24000, 48000) < 0.4 * band(noise, 17000, 24000, 48000)


@pytest.mark.parametrize("rate", [16000, 22050])
def test_a_stream_gives_the_causal_output_and_waits_at_most_60_ms(rate):
    enhancer, noisy = (
        pa.Enhancer(rate, causal=True).double(),
        in_hiss(rate, 5)[1].repeat(1, 2).double(),
    )
    stream, state, parts, fed = pa.Stream(enhancer), None, [], 0
    for size in 0, 1, 700, 159, 160, 161, 5000, 30000, 333, 30001, 10**6:
        out, state = stream(noisy[:, fed : fed + size], state)
        parts.append(out)
        fed = min(fed + size, noisy.shape[1])
        assert sum(part.shape[1] for part in parts) >= fed - 0.06 * rate
    assert stream.look_ahead <= 0.06
    assert_close(torch.cat([*parts, stream.flush(state)], 1), enhancer(noisy), atol=1e-5, rtol=0)


def test_the_released_weights_are_selectable_and_differ():
    _, noisy = in_hiss(16000)
    for build in pa.Enhancer, pa.pitch_tracker, lambda **chosen: pa.frontend("md-hybrid", **chosen):
        old, new = (
            build(sample_rate=16000, **chosen)(noisy)[0] for chosen in ({"weights": "v1"}, {})
        )
        assert old.shape == new.shape and not old.allclose(new, atol=1e-3)


def test_zeros_around_a_recording_with_an_offset_change_little():
    noisy = pa.mix(spoken(16000)[0].waveform, torch.randn(99999), 5, 16000)[None] + 0.002
    enhancer = pa.Enhancer(16000)
    alone = enhancer(noisy)
    among_zeros = enhancer(torch.nn.functional.pad(noisy, (32000, 32000)))[:, 32000:-32000]
    assert (among_zeros - alone).std() < 0.05 * alone.std()


@pytest.mark.parametrize("mains", [50, 59.9, 60.1])
@pytest.mark.parametrize("causal", [False, True])
def test_loud_hum_leaves_the_lowest_harmonics_their_level(mains, causal):
    speech, enhancer = in_hiss(16000, 30)[1], pa.Enhancer(causal=causal)
    phase = 2 * torch.pi * mains * torch.arange(speech.shape[1]) / 16000
    plain, hummed = (enhancer(speech + size * speech.max() * phase.sin()) for size in (0, 3))
    assert band(hummed, 90, 250, 16000) / band(plain, 90, 250, 16000) == pytest.approx(1, abs=0.1)
