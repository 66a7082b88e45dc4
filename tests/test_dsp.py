import math

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import scipy.signal
import torch
from numpy.testing import assert_allclose

import torch_pitchasr as pa
from tests.signals import vowel
from torch_pitchasr.dsp.deltas import deltas
from torch_pitchasr.dsp.filters import pre_emphasize, remove_offset
from torch_pitchasr.dsp.framing import Framing, overlap_add
from torch_pitchasr.dsp.gradients import hard_step
from torch_pitchasr.dsp.level import LevelNormalization
from torch_pitchasr.dsp.lpc import lpc, polynomial_roots
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.kernels import magnitudes, newton, recursion


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_filters_agree_with_scipy(device, dtype):
    signal = torch.randn(2, 20_000, dtype=dtype) + 3
    expected = scipy.signal.lfilter(
        [1, -0.97], 1, scipy.signal.lfilter([1, -1], [1, -0.999], signal)
    )
    assert_allclose(
        pre_emphasize(remove_offset(signal.to(device))).cpu(),
        expected,
        atol=200 * torch.finfo(dtype).eps,
    )


def test_one_pole_kernel_has_the_definitions_gradient():
    signal, grad = torch.randn(2, 3, 100, requires_grad=True), torch.randn(2, 3, 100)
    fused, defined = (
        torch.autograd.grad(f(signal, 0.9), signal, grad)
        for f in (recursion.one_pole, recursion.definition)
    )
    torch.testing.assert_close(fused, defined)


@pytest.mark.parametrize("shape", [(300, 5, 200), (2, 1100, 256), (1, 1, 512)])
def test_blocked_magnitudes_equal_their_definition(shape):
    inputs = torch.randn(shape), torch.rand(shape[-1]), 512, 100
    torch.testing.assert_close(
        magnitudes.windowed_magnitudes(*inputs), magnitudes.windowed_magnitudes.__wrapped__(*inputs)
    )


def test_the_newton_kernel_equals_its_definition():
    lags = (0.1 + torch.rand(70, 99)) @ torch.cos(
        torch.linspace(0, 3.14, 99)[:, None] * torch.arange(19)
    )
    lags[3] *= -1
    inputs = lags, torch.randn(70, 10)
    solution = newton.solve_toeplitz_plus_hankel(*inputs)
    torch.testing.assert_close(solution, newton.solve_toeplitz_plus_hankel.__wrapped__(*inputs))
    assert solution[2].all() and not solution[3].any()


def test_mfcc_is_the_thesis_analysis_written_out():
    signal = vowel().double().numpy()
    signal -= signal[:160].mean()
    emphasised = scipy.signal.lfilter([1, -1.97, 0.97], [1, -0.999], 32768 * signal)
    frames = np.stack([emphasised[s : s + 256] for s in range(0, len(signal) - 255, 80)])
    magnitude = np.abs(np.fft.rfft(frames * np.hamming(256), 512)) / 16
    corners = 700 * (np.geomspace(1 + 64 / 700, 1 + 4000 / 700, 25) - 1)
    bank = np.stack(
        [
            np.interp(np.fft.rfftfreq(512, 1 / 8000), corners[i : i + 3], [0, 1, 0])
            for i in range(23)
        ]
    )
    log_mel = np.maximum(np.log(magnitude @ bank.T), -2.8)
    cepstra = scipy.fft.dct(log_mel, norm="ortho")[:, :13]
    for name, static, size in (("fbank", log_mel, 46), ("mfcc", cepstra - cepstra.mean(0), 39)):
        features = pa.frontend(name, speech_level=None)(
            torch.tensor(signal).float()[None]
        ).features[0]
        assert features.shape == (len(frames), size)
        assert_allclose(features[:, : static.shape[1]], static, atol=2e-3)


def test_deltas_are_regression_slopes():
    values = torch.randn(1, 12, 1).double()
    padded = np.pad(values[0, :9, 0], 2, "edge")
    slopes = [np.polyfit(np.arange(5), padded[t : t + 5], 1)[0] for t in range(9)]
    assert_allclose(deltas(values, torch.tensor([9]))[0, :9, 0], slopes, atol=1e-12)


def test_speech_level_ignores_gain_noise_and_pauses():
    speech, level = vowel(noise=1e-4), LevelNormalization(Framing(8000), 40.0)

    def decibels(waveform):
        return 20 * math.log10(level(waveform[None])[0].item())

    reference = decibels(speech)
    assert decibels(speech / 100) == pytest.approx(reference + 40, abs=0.01)
    assert decibels(torch.nn.functional.pad(speech, (24000, 24000))) == pytest.approx(
        reference, abs=0.1
    )
    assert decibels(pa.mix(speech, torch.randn(9000), 3, 8000)) == pytest.approx(reference, abs=1)
    assert reference + 20 * math.log10(speech[2400:4000].std()) == pytest.approx(40, abs=1)


def test_hard_decisions_carry_a_sigmoids_gradient():
    margin = torch.tensor([-1.0, 2.0], requires_grad=True)
    decided = hard_step(margin, 0.5)
    assert decided.tolist() == [0, 1]
    torch.testing.assert_close(
        *(torch.autograd.grad(y.sum(), margin) for y in (decided, torch.sigmoid(margin / 2)))
    )


def test_overlap_add_puts_frames_back():
    frames, expected = torch.randn(1, 4, 7), torch.zeros(18)
    for index, frame in enumerate(frames[0]):
        expected[3 * index : 3 * index + 7] += frame
    torch.testing.assert_close(overlap_add(frames, 3)[0], expected)


@pytest.mark.parametrize("rate", [11025, 16000, 44100, 44101])
def test_resampling_keeps_the_band_and_rejects_aliases(rate):
    time = torch.arange(rate, dtype=torch.float64) / rate
    kept, aliased = (
        resample(torch.sin(2 * math.pi * hz * time).float(), rate, 8000)[500:-500]
        for hz in (3300, 4500)
    )
    assert kept.std().item() == pytest.approx(0.5**0.5, rel=0.01)
    assert aliased.std() < 1e-3


def test_lpc_and_its_roots_agree_with_scipy_and_numpy():
    frames = vowel().unfold(0, 200, 80).double() * torch.hamming_window(200)
    coefficients = lpc(frames, 12, white_noise=0)
    roots = torch.complex(*polynomial_roots(coefficients)).numpy()
    for frame, ours, found in zip(frames.numpy(), coefficients.numpy(), roots, strict=True):
        lags = np.correlate(frame, frame, "full")[199:212]
        assert_allclose(ours, -scipy.linalg.solve_toeplitz(lags[:12], lags[1:]), atol=1e-4)
        assert np.abs(np.roots([1, *ours])[:, None] - found).min(1).max() < 1e-6


@pytest.mark.parametrize("samples", [4000, 4001, 4159])
def test_centred_frames_are_those_of_torch_stft(samples):
    framing, waveform = pa.nn.Framing(16000, 0.025, center=True), torch.randn(1, samples)
    padded = torch.nn.functional.pad(waveform, (0, 480))  # As Whisper pads its audio.
    spectra = torch.stft(padded, 400, 160, window=torch.ones(400), return_complex=True)[..., :-4]
    torch.testing.assert_close(
        torch.fft.rfft(framing.split(waveform)), spectra.mT, atol=1e-4, rtol=0
    )
    assert framing.times(2).tolist() == pytest.approx([0, 0.01])
