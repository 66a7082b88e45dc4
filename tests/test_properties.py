"""What every module must do, whatever it computes."""

import copy
import functools
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken, vowel
from torch_pitchasr import functional
from torch_pitchasr.dsp.deltas import Deltas
from torch_pitchasr.dsp.filters import OffsetFilter, PreEmphasis
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.dsp.level import LevelNormalization
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.features.cepstra import Cepstra, MeanNormalization
from torch_pitchasr.features.cochleagram import Cochleagram
from torch_pitchasr.features.mel_cepstra import MelCepstrum
from torch_pitchasr.features.poles import PoleTrajectories
from torch_pitchasr.features.rasta import Rasta
from torch_pitchasr.features.smoothing import NonlinearSmoothing
from torch_pitchasr.masks.imputation import impute
from torch_pitchasr.masks.snr import SNRMask
from torch_pitchasr.noise.snr import utterance_snr
from torch_pitchasr.noise.subtraction import SpectralSubtraction
from torch_pitchasr.noise.tunnelling import TunnelNoise

BUILDERS = {
    **{name: functools.partial(pa.frontend, name) for name in pa.list_frontends()},
    **{f"{name} tracker": functools.partial(pa.pitch_tracker, name) for name in ("neural", "comb")},
    **{
        f"{name} vocoder": functools.partial(pa.vocoder, name)
        for name in ("melcep", "adaptive", "harmonic")
    },
    "causal md-tunnel": functools.partial(pa.frontend, "md-tunnel", causal=True),
    "enhancer": pa.Enhancer,
    "detector": pa.SpeechDetector,
}
EVERY_MODULE = pytest.mark.parametrize("name", BUILDERS)
BOTH_RATES = pytest.mark.parametrize("rate", [8000, 16000])


def outputs(result):
    """The batched floating-point parts of any module's result."""
    parts = [result] if torch.is_tensor(result) else result
    return [
        part for part in parts if part is not None and part.is_floating_point() and part.dim() > 1
    ]


@EVERY_MODULE
@BOTH_RATES
def test_an_item_alone_equals_that_item_in_a_ragged_batch(device, name, rate):
    module = BUILDERS[name](rate).to(device, torch.float64)
    items = [
        vowel(rate, s, f0).to(device, torch.float64)
        for s, f0 in ((0.8, 110), (0.513, 210), (0.04, 150))
    ]
    batch, lengths = pad_batch(items)
    batch[1, lengths[1] :] = torch.nan
    together = outputs(module(batch, lengths))
    for index, item in enumerate(items):
        for joint, alone in zip(together, outputs(module(item[None])), strict=True):
            assert_close(joint[index, : alone.shape[1]], alone[0], atol=1e-6, rtol=1e-6)
            assert not joint[index, alone.shape[1] :].any()


@pytest.mark.parametrize("name", [name for name in BUILDERS if "vocoder" not in name])
def test_float32_kernels_agree_with_float64(device, name):
    module, (batch, lengths) = BUILDERS[name](8000), pad_batch([vowel(), vowel(8000, 0.5, 200)])
    single = outputs(module.to(device)(batch.to(device), lengths))
    for ours, exact in zip(
        single, outputs(module.cpu().double()(batch.double(), lengths)), strict=True
    ):
        assert (ours.cpu() - exact).abs().flatten().quantile(0.99) < 2e-3


@EVERY_MODULE
@BOTH_RATES
def test_values_and_gradients_are_finite_on_silence_a_constant_and_clipping(device, name, rate):
    speech = vowel(rate, 0.4)
    waveform = (
        torch.stack([0 * speech, 0 * speech + 0.5, (50 * speech).clamp(-1, 1)])
        .to(device)
        .requires_grad_()
    )
    parts = outputs(BUILDERS[name](rate).to(device)(waveform))
    (gradient,) = torch.autograd.grad(
        sum((part * torch.rand_like(part)).sum() for part in parts), waveform
    )
    assert all(part.isfinite().all() for part in parts)
    assert gradient.isfinite().all() and gradient[2].any()


@EVERY_MODULE
def test_modules_survive_copying_saving_and_autocast(name):
    module, waveform = BUILDERS[name](8000), vowel(8000, 0.4)[None]
    expected, buffer, fresh = outputs(module(waveform)), io.BytesIO(), BUILDERS[name](8000)
    torch.save(module.state_dict(), buffer)
    buffer.seek(0)
    fresh.load_state_dict(torch.load(buffer))
    for other in (copy.deepcopy(module), pickle.loads(pickle.dumps(module)), fresh.bfloat16()):
        assert_close(outputs(other(waveform)), expected)
    for dtype in (torch.bfloat16, torch.float16):
        with torch.autocast("cpu", dtype):
            assert_close(outputs(module(waveform)), expected)


@pytest.mark.parametrize(
    "name",
    ["md-tunnel", "md-harmonic", "md-learned", "ddr", "nlss", "subtraction", "fbank-denoised"],
)
def test_learnable_settings_get_gradients_and_are_otherwise_constants(name):
    assert not pa.frontend(name).tunables()
    assert not any(p.requires_grad for p in pa.frontend(name).parameters())
    front = pa.frontend(name, 8000, learnable=True)
    noisy = pa.mix(spoken()[0].waveform, torch.randn(20000), 25, 8000)[None]
    sum((part * torch.rand_like(part)).sum() for part in outputs(front(noisy))).backward()
    unread = {"tunnel_bias"} if name == "md-harmonic" else set()
    assert front.tunables()
    for setting in front.tunables().keys() - unread:
        assert front.tunables()[setting].grad.abs().sum() > 0, setting


SMALL = Framing(4000, 0.008, 0.004)
MEL = pa.nn.MelSpectrum(SMALL, 3).double()
KNOWN = torch.tensor([[1, 1, 0, 0, 0, 1, 0, 1.0]])
SMOOTH_STAGES = {
    "filters": (torch.nn.Sequential(OffsetFilter(8000), PreEmphasis()), [(1, 30)]),
    "level": (lambda x: LevelNormalization(SMALL, 0.0).double()(x)[0], [(1, 200)]),
    "log-mel": (lambda x: MEL(x).spectrum.log(), [(1, 64)]),
    "cepstra": (
        torch.nn.Sequential(Cepstra(5, 3), MeanNormalization(), Deltas(2)).double(),
        [(1, 8, 5)],
    ),
    "extrapolation": (lambda x: functional.extrapolate_noise(x, KNOWN, KNOWN >= 0, 2), [(1, 8, 3)]),
    "snr": (
        lambda x, n: utterance_snr(x, n, KNOWN, KNOWN >= 0),
        [(1, 8)] * 2,
    ),
    "tunnels": (
        lambda x, f0: TunnelNoise(SMALL).double()(x, pa.PitchTrack(200 * f0 + 100, *[None] * 3)),
        [(1, 48), (1, 2)],
    ),
    "mask": (lambda x, n: SNRMask().double()(x + 1, n), [(1, 4, 3)] * 2),
    "subtraction": (
        lambda x, n: SpectralSubtraction(MEL).double()(x + 9, n, MEL.bank.weights),
        [(1, 4, 33), (1, 4, 3)],
    ),
    "imputation": (
        lambda x, w, m, v: impute(x, w / 2, m, v, torch.zeros(2).double()),
        [(1, 3, 2)] * 2 + [(2, 2)] * 2,
    ),
    "sifting": (lambda x: functional.sifted_autocorrelation(x, 7, 3), [(2, 24)]),
    "ddr": (lambda c, w: functional.ddr_window(24, 9 * c, 30 + w), [(1,), (1,)]),
    "nlss": (NonlinearSmoothing(31.25, 0.7, 0.8).double(), [(1, 2, 9)]),
    "rasta": (Rasta(), [(1, 8, 2)]),
    "poles": (lambda x: PoleTrajectories(Framing(8000), 2).double()(x - 0.6), [(1, 416)]),
    "cochleagram": (lambda x: Cochleagram(SMALL, 3).double()(x)[0], [(1, 64)]),
    "mel-cepstra": (lambda x: MelCepstrum(64, 4, 0.3).double()(x, 10), [(2, 33)]),
}


@pytest.mark.parametrize("name", SMOOTH_STAGES)
def test_gradcheck(name):
    stage, shapes = SMOOTH_STAGES[name]
    inputs = [(0.1 + torch.rand(shape, dtype=torch.float64)).requires_grad_() for shape in shapes]
    assert torch.autograd.gradcheck(stage, inputs, atol=1e-4, fast_mode=name == "poles")
