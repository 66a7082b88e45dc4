import pytest
import torch

import torch_pitchasr as pa
from tests.signals import harmonics, vowel
from torch_pitchasr.dsp.packaged import LATEST, weights_file

TRACKERS = pytest.mark.parametrize("name", ["neural", "comb"])


@TRACKERS
@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100])
@pytest.mark.parametrize("f0", [62.0, 110.0, 240.0, 420.0])
def test_a_glide_in_noise_is_followed_and_the_noise_is_unvoiced(device, name, rate, f0):
    track = pa.pitch_tracker(name, rate).to(device)(
        vowel(rate, 1.5, f0, noise=0.01)[None].to(device)
    )
    found, position = track.f0[0].cpu(), track.times.cpu() / 1.5
    inside, outside = (position - 0.5).abs() < 0.2, (position - 0.5).abs() > 0.29
    # The lowest glide starts under 60 Hz, where the window holds too few periods.
    bound = 0.025 if (name, f0) == ("neural", 62.0) else 0.02
    assert (found / (f0 * (0.9 + 0.2 * position)) - 1)[inside].abs().max() < bound
    assert not found[outside].any()
    assert track.voicing[0, inside].mean() > 0.8 > 0.2 > track.voicing[0, outside].mean()


@pytest.mark.parametrize(
    ("name", "f0"),
    [("neural", 75.0), ("neural", 600.0), ("neural", 780.0), ("neural", 200.0), ("comb", 200.0)],
)
def test_a_held_tone_without_any_pause(name, f0):
    track = pa.pitch_tracker(name)(harmonics(torch.full((8000,), f0), 8000)[None])
    assert (track.f0[0, 3:-3] / f0 - 1).abs().max() < 0.015


@pytest.mark.parametrize("f0", [950.0, 1319.0, 1900.0])
def test_a_high_note_is_unvoiced_unless_the_range_holds_it(f0):
    note = harmonics(torch.full((16000,), f0), 16000)[None]
    assert not pa.pitch_tracker(sample_rate=16000)(note).f0[0, 3:-3].any()
    track = pa.pitch_tracker(sample_rate=16000, f_max=2000)(note)
    assert (track.f0[0, 3:-3] / f0 - 1).abs().max() < 0.02


@pytest.mark.parametrize("mains", [50.0, 60.0])
def test_mains_hum_is_unvoiced(mains):
    hum = harmonics(torch.full((24000,), mains), 8000)
    assert not pa.pitch_tracker()((hum + 1e-3 * torch.randn(24000))[None]).f0.any()


@TRACKERS
def test_level_does_not_matter_and_silence_is_unvoiced(name):
    waveform = vowel()
    f0 = pa.pitch_tracker(name)(torch.stack([waveform, waveform / 1000, 0 * waveform])).f0
    torch.testing.assert_close(f0[0], f0[1], rtol=1e-3, atol=0)
    assert f0[0].any() and not f0[2].any()


@TRACKERS
def test_f0_is_differentiable_in_the_waveform(name):
    tracker, waveform = pa.pitch_tracker(name).double(), vowel().double()[None].requires_grad_()
    direction = torch.randn_like(waveform)
    (gradient,) = torch.autograd.grad(tracker(waveform).f0.sum(), waveform)
    higher, lower = (tracker(waveform + step * direction).f0.sum().item() for step in (1e-9, -1e-9))
    assert (gradient * direction).sum().item() == pytest.approx((higher - lower) / 2e-9, rel=1e-2)


@TRACKERS
def test_the_search_range_is_kept(name):
    f0 = pa.pitch_tracker(name, f_min=150.0, f_max=400.0)(vowel(f0=100.0)[None]).f0
    assert ((f0 == 0) | ((f0 >= 150) & (f0 <= 400))).all()


def test_trackers_agree_on_a_real_voice(data):
    waveform, _ = pa.load_audio(
        data
        / "an4/wav/an4_clstk/fash"
        / next((data / "an4/wav/an4_clstk/fash").glob("cen7*")).name,
        8000,
    )
    neural, comb = (pa.pitch_tracker(name)(waveform).f0 for name in ("neural", "comb"))
    both = (neural > 0) & (comb > 0)
    assert both.sum() > 60
    assert ((neural / comb - 1)[both].abs() < 0.05).float().mean() > 0.95


def test_a_front_end_takes_a_track_on_other_times():
    waveform, front = vowel()[None], pa.frontend("md-tunnel")
    times = torch.arange(0, 0.8, 0.004)
    outside = pa.PitchTrack(100 + 100 * times[None], torch.ones(1, 200), times, torch.tensor([200]))
    adopted = front.analyze(waveform, f0=outside).track
    torch.testing.assert_close(adopted.f0[0], 100 + 100 * adopted.times, atol=0.21, rtol=0)
    with pytest.raises(ValueError, match=r"one value for each frame, \(1, 77\)"):
        front(waveform, f0=outside.f0)


def test_the_packaged_tracker_is_the_default_and_small():
    assert pa.pitch_tracker(sample_rate=8000).name == "neural"
    assert weights_file("pitch", LATEST).stat().st_size < 1e6


@pytest.mark.parametrize("rate", [8000, 22050])
def test_the_combs_band_power_is_that_of_its_spectrum(rate):
    comb, waveform = pa.pitch_tracker("comb", rate), vowel(rate, 1, 130.0, noise=0.01)[None]
    waveform[:, : rate // 10] = 0
    expected = comb.brief_spectrum(waveform).square() @ comb.first_harmonics
    torch.testing.assert_close(comb.power(waveform), expected, atol=0, rtol=1e-4)
