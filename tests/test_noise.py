import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import harmonics, spoken
from torch_pitchasr.data.mixing import active_power
from torch_pitchasr.kernels.tunnels import tunnel_interpolation
from torch_pitchasr.masks.imputation import impute
from torch_pitchasr.masks.snr import SNRMask, oracle_mask
from torch_pitchasr.noise.estimator import revise_noise
from torch_pitchasr.noise.extrapolation import extrapolate_noise
from torch_pitchasr.noise.snr import utterance_snr
from torch_pitchasr.noise.subtraction import subtraction_gain
from torch_pitchasr.noise.vad import Activity, voice_activity


def test_extrapolation_is_the_mean_of_ten_known_frames_on_the_nearer_side():
    spectrum, known = torch.rand(1, 90, 2), torch.rand(1, 90) < 0.4
    known[0, :3] = known[0, 30:50] = known[0, -4:] = False
    places, expected = known[0].nonzero()[:, 0].tolist(), spectrum.clone()
    for t in set(range(90)) - set(places):
        before, after = [p for p in places if p < t][-10:], [p for p in places if p > t][:10]
        nearer = before if before and (not after or t - before[-1] <= after[0] - t) else after
        expected[0, t] = spectrum[0, nearer].mean(0)
    assert_close(extrapolate_noise(spectrum, known, torch.ones_like(known)), expected)


def test_without_a_known_frame_the_noise_is_a_low_quantile():
    spectrum, audible = (
        torch.randperm(101).float().view(1, 101, 1),
        torch.ones(1, 101, dtype=torch.bool),
    )
    assert (extrapolate_noise(spectrum, ~audible, audible) == 10).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("f0", [50.0, 61.7, 137.3, 790.0])
def test_tunnels_lie_on_the_continuous_spectrum(device, dtype, f0):
    frame = np.random.default_rng(0).normal(size=256)
    places = np.array([0, *(np.arange(81) + 0.5) * f0 / 8000])
    samples = np.abs(np.exp(-2j * np.pi * places[:, None] * np.arange(256)) @ frame) / 16
    ours = tunnel_interpolation(
        *(torch.tensor(v, dtype=dtype, device=device) for v in (frame, f0 / 8000)), 257, 81
    )
    assert_allclose(ours.cpu(), np.interp(np.linspace(0, 0.5, 257), places, samples), atol=2e-4)


def test_three_classes_of_voice_activity():
    voiced, frication = torch.zeros(2, 80), torch.zeros(2, 80)
    voiced[:, 40:50], frication[:, [10, 19, 20, 45, 69, 70]] = 1, 4
    labels = voice_activity(voiced, frication, torch.tensor([[11.0], [9.0]])).labels
    assert (labels == 2).equal(voiced.bool())
    assert (labels == 1).nonzero().tolist() == [[0, 20], [0, 69]]


def test_tunnels_cap_the_estimate_at_high_snr_and_replace_it_at_low():
    voiced, tunnel = (
        torch.tensor([[0.0, 1, 1]] * 2),
        torch.tensor([5.0, 1, 3]).view(1, 3, 1).expand(2, 3, 1),
    )
    revised = revise_noise(
        torch.full((2, 3, 1), 2.0), tunnel, Activity(voiced, 0 * voiced, torch.tensor([[1.0], [0]]))
    )
    assert revised[..., 0].tolist() == [[2, 1, 2], [2, 1, 3]]


def test_utterance_snr_compares_voiced_speech_with_all_the_noise():
    speech, voiced = torch.tensor([[7.0, 100, 300, 9]]), torch.tensor([[0.0, 1, 1, 0]])
    assert utterance_snr(
        speech, torch.tensor([[1.0, 3, 1, 3]]), voiced, voiced >= 0
    ).item() == pytest.approx(20)


def test_masks_follow_the_local_snr():
    noisy, noise = torch.tensor([11.0, 1.5, 0.5]), torch.ones(3)
    snr = 20 * torch.tensor([10, 0.5, np.exp(-2.8)]).float().log10()
    assert_close(SNRMask()(noisy, noise), torch.sigmoid(0.2 * (snr + 3)))
    assert SNRMask(hard=True)(noisy, noise).tolist() == [1, 0, 0]
    assert oracle_mask(noisy, noise).tolist() == [1, 1, 0]


def test_subtraction_gain_is_floored_at_ten_decibels():
    noise = torch.ones(1, 20, 30)
    assert_close(subtraction_gain(2 * noise, noise), noise * 0.75**0.5)
    assert_close(subtraction_gain(noise / 2, noise), noise * 0.1**0.5)


def test_imputation_fills_a_hidden_channel_from_the_reliable_one():
    means = torch.tensor([[1.0, 2.0], [6.0, 4.0]])
    observed, mask = (
        torch.tensor([[[1.0, 9], [6, 9], [6, 3]]]),
        torch.tensor([1.0, 0]).expand(1, 3, 2),
    )
    clean = impute(observed, mask, means, torch.full((2, 2), 0.1), torch.zeros(2))[0]
    assert_close(clean[:2], means, atol=1e-3, rtol=0)
    assert 2.8 < clean[2, 1] <= 3


def test_tunnels_follow_noise_that_changes_under_the_voice():
    time = torch.arange(16000) / 8000
    speaking = (time > 0.3) & (time < 1.7)
    noise = torch.randn(16000) * torch.where((time > 0.7) & (time < 1.3), 0.2, 0.04)
    mixture = (harmonics(torch.full((16000,), 200.0), 8000) * speaking + noise)[None]
    f0, errors = 200.0 * speaking[128:-127:80][None], {}
    for name in ("md-vad", "md-tunnel"):
        front = pa.frontend(name, speech_level=None)
        truth = front.analyze(noise[None], masked=False).log_spectrum[0, 80:120].exp().mean(0).log()
        errors[name] = (
            (front.analyze(mixture, f0=f0).log_noise[0, 80:120].mean(0) - truth).abs().mean()
        )
    assert errors["md-tunnel"] < 0.2 < 1.2 < errors["md-vad"]


def test_the_default_survives_a_trimmed_clip_where_the_published_edges_do_not():
    loudness = torch.linspace(-1, 1, 6000).abs() ** 3 + 0.003
    waveform = (harmonics(torch.full((6000,), 120.0), 8000) * loudness)[None]
    default, published = (
        pa.frontend("md-edges", trust_edges=t)(waveform).mask[0, :10].mean() for t in (False, True)
    )
    assert default > 0.9 > 0.2 > published


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("md-edges", 0.85),
        ("md-vad", 0.85),
        ("md-tunnel", 0.85),
        ("md-harmonic", 0.7),
        ("md-learned", 0.9),
    ],
)
def test_estimated_masks_agree_with_the_oracle(name, least):
    speech, front = spoken()[0].waveform[None], pa.frontend(name)
    noise = pa.mix(speech, torch.randn(40000), 8, 8000) - speech
    mask, oracle = front(speech + noise).mask > 0.5, front.oracle_mask(speech, noise) > 0.5
    assert (mask[oracle].float().mean() + (~mask[~oracle]).float().mean()) / 2 > least


def test_active_level_leaves_pauses_out():
    tone = torch.sin(torch.arange(80_000) * 0.3)
    assert active_power(tone, 8000) == pytest.approx(0.5, rel=0.01)
    # The hangover and the envelope's decay count as active: about 0.3 s in 10.
    assert active_power(torch.nn.functional.pad(tone, (50_000, 90_000)), 8000) == pytest.approx(
        0.5 / 1.03, rel=0.01
    )
    added = pa.mix(tone, torch.randn(999), 10, 8000, seed=1) - tone
    assert added.square().mean().item() == pytest.approx(0.05, rel=0.01)
    assert not added.equal(pa.mix(tone, torch.randn(999), 10, 8000, seed=2) - tone)
