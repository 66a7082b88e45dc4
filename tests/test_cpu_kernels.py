"""The kernels for one thread with AVX-512, on whatever processor this is."""

import pytest
import torch
from torch.nn.functional import conv1d
from torch.testing import assert_close

from torch_pitchasr.kernels.cpu import frames_in_lanes
from torch_pitchasr.kernels.magnitudes import windowed_magnitudes
from torch_pitchasr.kernels.recursion import one_pole
from torch_pitchasr.kernels.temporal import affine, temporal_layer


@pytest.fixture(autouse=True)
def always_taken(monkeypatch):
    monkeypatch.setattr(frames_in_lanes, "_HAS_AVX512", True)
    monkeypatch.setattr(frames_in_lanes, "_FEWEST_FRAMES", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)


@pytest.mark.parametrize("width", [1, 16, 37])
@pytest.mark.parametrize("dilation", [1, 3, 8])
def test_a_temporal_layer_is_a_convolution(width, dilation):
    weight, bias = torch.randn(width, 3 * width) / 5, torch.randn(width)
    taps = weight.view(width, 3, width).mT
    for frames in 1, 2, 7, 16, 17, 64, 129:
        hidden = torch.randn(3, frames, width)
        expected = conv1d(hidden.mT, taps, bias, padding=dilation, dilation=dilation).mT.relu()
        found = temporal_layer(hidden, weight, bias, dilation)
        assert_close(found, hidden + expected, atol=2e-5, rtol=0)


def test_an_item_that_is_not_finite_spoils_no_other():
    hidden, weight, bias = torch.randn(3, 50, 8), torch.randn(8, 24), torch.randn(8)
    expected = temporal_layer(hidden, weight, bias, 2)
    hidden[1] = torch.nan
    found = temporal_layer(hidden, weight, bias, 2)
    assert found[1].isnan().all() and found[::2].equal(expected[::2])


@pytest.mark.parametrize(("rows", "inputs", "outputs"), [(1, 1, 1), (65, 17, 5), (128, 32, 49)])
def test_an_affine_layer(rows, inputs, outputs):
    given, weight = torch.randn(2, inputs, rows).mT, torch.randn(inputs, outputs).T
    for bias in None, torch.randn(outputs):
        expected = torch.nn.functional.linear(given, weight, bias)
        assert_close(affine(given, weight, bias), expected, atol=2e-5, rtol=0)


@pytest.mark.parametrize(
    ("size", "n_fft"), [(16, 16), (3, 32), (160, 256), (401, 512), (768, 1024)]
)
def test_magnitudes_are_those_of_torchs_transform(size, n_fft):
    overlapping, window = torch.randn(3, 6000)[:, 5:].unfold(1, size, 77), torch.rand(size)
    for frames in overlapping, overlapping[:1].expand(2, -1, -1), torch.randn(2, size, 40).mT:
        for bins in 1, n_fft // 3, n_fft // 2 + 1:
            expected = torch.fft.rfft(frames * window, n_fft).abs()[..., :bins]
            found = windowed_magnitudes(frames, window, n_fft, bins)
            assert_close(found, expected, atol=5e-5, rtol=0)


@pytest.mark.parametrize("size", [1, 2, 3, 130])
def test_one_pole_at_odd_and_even_lengths(size):
    powers = 0.9 ** (torch.arange(size)[:, None] - torch.arange(size)).float()
    signal = torch.randn(2, size)
    assert_close(one_pole(signal, 0.9), signal @ powers.tril().T, atol=1e-5, rtol=0)
