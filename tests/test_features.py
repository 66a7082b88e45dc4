import math

import kaldi_native_fbank
import numpy as np
import pytest
import scipy.signal
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import harmonics, spoken
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.features.autocorrelation import (
    ddr_window,
    masked_autocorrelation,
    noise_sifting_width,
)
from torch_pitchasr.features.cochleagram import GammatoneBank
from torch_pitchasr.features.poles import PoleTrajectories
from torch_pitchasr.features.rasta import rasta
from torch_pitchasr.features.smoothing import decimation_weights, nonlinear_smoothing
from torch_pitchasr.functional import sifted_autocorrelation
from torch_pitchasr.masks.harmonicity import harmonicity


def outside_band(size, sift):
    n = torch.arange(size)
    return (n[:, None] - n).abs() >= sift


def biased(frame):
    return np.correlate(frame, frame, "full")[len(frame) - 1 :] / len(frame)


def test_product_table_is_the_thesis_equation_for_any_mask():
    frame, period, keep = torch.randn(14).double(), 4, torch.rand(14, 14) < 0.15

    def cell(n, m):
        pairs = [
            (i, j) for i in range(n % period, 14, period) for j in range(m % period, 14, period)
        ]
        pairs = [pair for pair in pairs if keep[pair]] or pairs
        return sum(frame[i] * frame[j] for i, j in pairs) / len(pairs)

    expected = [sum(cell(n, n - k) for n in range(k, 14)) / 14 for k in range(14)]
    assert_close(masked_autocorrelation(frame, period, keep), torch.stack(expected))


@pytest.mark.parametrize("sift", range(17))
def test_closed_form_sifting_equals_the_product_table(device, sift):
    periods = torch.cat([torch.arange(16, 161), torch.tensor([1, 2, 7, 255, 256, 300])])
    frames = torch.randn(len(periods), 256, dtype=torch.float64)
    parts = zip(frames.split(8), periods.split(8), strict=True)
    table = torch.cat([masked_autocorrelation(f, p, outside_band(256, sift)) for f, p in parts])
    for dtype, tolerance in ((torch.float64, 1e-9), (torch.float32, 1e-5)):
        ours = sifted_autocorrelation(frames.to(device, dtype), periods.to(device), sift)
        assert_close(ours.cpu().double(), table, atol=tolerance, rtol=0)


def test_each_frame_can_have_its_own_width():
    frames, widths = torch.randn(3, 100), torch.tensor([0, 3, 9])
    expected = torch.stack(
        [sifted_autocorrelation(f, 13, int(w)) for f, w in zip(frames, widths, strict=True)]
    )
    for dtype in (torch.float32, torch.float64):
        assert_close(
            sifted_autocorrelation(frames.to(dtype), 13, widths, widest=9).float(), expected
        )


def test_width_zero_is_the_autocorrelation_of_the_period_averaged_frame():
    frame = np.random.default_rng(0).normal(size=256)
    averaged = np.array([frame[n % 55 :: 55].mean() for n in range(256)])
    assert_allclose(
        sifted_autocorrelation(torch.tensor(frame), 55, 0), biased(averaged), atol=1e-12
    )


def test_sifting_is_unbiased_for_noise_whose_correlation_ends_inside_the_band():
    periodic = torch.randn(50).double().repeat(6)[:256]
    # The estimate is quadratic, so its expectation is a sum over the noise's independent inputs.
    responses = torch.tensor(scipy.signal.lfilter(np.hanning(10)[1:-1], 1, np.eye(263))[:, 7:])

    def expectation(sift):
        return sifted_autocorrelation(periodic, 50, sift) + sifted_autocorrelation(
            responses, 50, sift
        ).sum(0)

    assert_allclose(expectation(8), biased(periodic.numpy()), atol=1e-9)
    assert np.abs(expectation(4).numpy() - biased(periodic.numpy())).max() > 0.01


def test_the_adaptive_width_grows_with_the_noises_correlation():
    correlations = torch.tensor([[0.01], [0.7], [0.999]]) ** torch.arange(40)
    assert noise_sifting_width(correlations, 16).tolist() == [1, 4, 16]


@pytest.mark.parametrize(("center", "width"), [(135, 240), (55, 200), (0, 512)])
def test_ddr_window_is_the_autocorrelation_of_a_hamming_window(center, width):
    full = np.correlate(np.hamming(width // 2), np.hamming(width // 2), "full")
    expected = np.interp(
        np.arange(256) - center + width // 2 - 1, np.arange(width - 1), full / full.max(), 0, 0
    )
    assert_allclose(ddr_window(256, center, width), expected, atol=1e-5)


def test_pitch_centred_window_is_the_fixed_one_at_that_period():
    waveform = harmonics(torch.full((4000,), 200.0), 8000)[None]
    centred = pa.frontend("ddr-pitch")(waveform, f0=torch.full((1, 47), 200.0))
    assert_close(
        centred.features, pa.frontend("ddr", center_ms=5.0)(waveform).features, atol=1e-3, rtol=0
    )


def test_nonlinear_smoothing_is_the_maximum_of_decayed_peaks():
    spectrum = torch.rand(40).double() ** 4
    expected = [
        max(spectrum[j] * (0.9 if i > j else 0.7) ** abs(i - j) for j in range(40))
        for i in range(40)
    ]
    assert_close(nonlinear_smoothing(spectrum, 0.9, 0.7), torch.stack(expected))


def test_decimation_keeps_careys_64_points():
    frequencies = torch.fft.rfftfreq(512, 1 / 8000)
    steps = (frequencies @ decimation_weights(frequencies)).diff(prepend=torch.zeros(1))
    assert steps.tolist() == [31.25] * 32 + [62.5] * 16 + [125] * 16


def test_rasta_agrees_with_scipy():
    values = torch.randn(1, 50, 3).double()
    padded = np.pad(values[0] - values[0, 0], ((0, 2), (0, 0)), "edge")
    expected = scipy.signal.lfilter([0.2, 0.1, 0, -0.1, -0.2], [1, -0.98], padded, axis=0)[2:]
    assert_allclose(rasta(values)[0], expected, atol=1e-12)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_gammatone_outputs_agree_with_scipy(rate):
    bank, signal = GammatoneBank(rate, 23, 100, 0.46 * rate), torch.randn(5000)
    for centre, ours in zip(bank.frequencies.tolist(), bank(signal[None])[0][0], strict=True):
        taps = scipy.signal.gammatone(centre, "fir", numtaps=bank.taps, fs=rate)
        assert_allclose(ours, scipy.signal.lfilter(*taps, signal), atol=2e-4)


def test_harmonicity_tells_a_voice_from_noise():
    bank, f0 = GammatoneBank(8000, 23, 100, 3400), torch.full((1, 47), 100.0)
    voice, noise = (
        harmonicity(bank(x[None])[0], f0, Framing(8000))[0, 10:-5]
        for x in (1e3 * harmonics(torch.full((4000,), 100.0), 8000), torch.randn(4000))
    )
    assert_close(voice.mean(0), torch.ones(23), atol=0.05, rtol=0)
    assert noise[:, 10:].mean() < 0.45


def test_formant_glides_give_back_their_time_constants():
    alphas, samples = np.array([0.012, -0.006, 0.003]), 4000
    formants = np.array([450, 1900, 2700]) * np.exp(alphas * np.arange(samples)[:, None] / 80)
    signal = (np.arange(samples) % 80 == 0).astype(float)
    for track in formants.T:
        output = [0.0, 0.0]
        for value, hz in zip(signal, track, strict=True):
            output.append(
                value
                + 2 * 0.95 * math.cos(2 * math.pi * hz / 8000) * output[-1]
                - 0.95**2 * output[-2]
            )
        signal = np.array(output[2:])
    found = PoleTrajectories(Framing(8000))(torch.tensor(signal).float()[None])[0, 5:-5].mean(0)
    assert_allclose(found, [*alphas, 0, 0, 0], atol=1e-3)


@pytest.mark.parametrize("rate", [8000, 16000])
def test_log_mels_match_kaldi(rate):
    waveform = spoken(rate)[0].waveform
    waveform = waveform + 0.003 * torch.randn_like(waveform)
    options = kaldi_native_fbank.FbankOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq, options.mel_opts.num_bins = 0, rate, 80
    kaldi = kaldi_native_fbank.OnlineFbank(options)
    kaldi.accept_waveform(rate, (32768 * waveform).tolist())
    expected = np.stack([kaldi.get_frame(i) for i in range(kaldi.num_frames_ready)])
    assert_allclose(
        pa.frontend("fbank-pitch", rate)(waveform[None]).features[0, :, :80], expected, atol=1e-3
    )
    assert_allclose(
        pa.frontend("fbank-denoised", rate, strength=0.0)(waveform[None]).features[0],
        expected,
        atol=1e-3,
    )


def test_pitch_features_follow_an_outside_track():
    f0 = 100 * torch.exp(0.01 * torch.arange(48.0))[None]
    f0[0, 40:] = 0
    voicing, centred, delta = (
        pa.frontend("fbank-pitch")(torch.randn(1, 8000) / 10, f0=f0).features[0, :, 80:].T
    )
    assert voicing.tolist() == [1] * 40 + [0] * 8
    assert_close(centred[:40], 0.01 * (torch.arange(40) - 19.5))
    assert_close(delta[2:38], torch.full((36,), 0.1))
    assert not centred[40:].any() and not delta[38:].any()
