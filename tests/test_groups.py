"""Working in groups, or on some rows alone, changes neither values nor gradients."""

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from torch_pitchasr.dsp.groups import in_groups, only_where


@pytest.fixture
def rows():
    generator = torch.Generator().manual_seed(0)
    return torch.randn(3, 300 * torch.get_num_threads(), 1000, generator=generator).requires_grad_()


def test_groups_of_frames_equal_the_whole(rows):
    sizes = []

    def run(rows, absent, scale):
        assert absent is None
        sizes.append(rows.shape[1])
        return rows.sin() * scale, rows.sum(-1)

    scale = rows[..., :1].detach()
    assert_close(in_groups(run, rows, None, scale, dim=1), (rows.sin() * scale, rows.sum(-1)))
    assert len(sizes) > 1 and sum(sizes) == rows.shape[1]


@pytest.mark.parametrize("threshold", [-9, 0, 9], ids=["all", "some", "none"])
def test_unwanted_rows_are_zero(rows, threshold):
    def run(rows):
        return torch.fft.rfft(rows).real[..., :2]

    wanted = rows[..., 0] > threshold
    found, expected = only_where(wanted, run, rows), run(rows) * wanted[..., None]
    assert_close(found, expected, atol=1e-4, rtol=1e-5)
    assert_close(*(torch.autograd.grad(result.sum(), rows) for result in (found, expected)))


@pytest.mark.parametrize("name", ["neural", "comb"])
def test_a_batch_of_several_groups_gives_each_item_its_own_track(name):
    count = 2 * torch.get_num_threads() + 1
    hertz = torch.linspace(110, 240, count)[:, None]
    waveform = 0.2 * ((hertz * torch.arange(100_000) / 8000) % 1 - 0.5)
    waveform = waveform * (torch.arange(100_000) % 4000 < 2500) + 1e-3 * torch.randn(100_000)
    lengths, tracker = 100_000 - 777 * torch.arange(count), pa.pitch_tracker(name)
    together = tracker(waveform, lengths)
    for item, length in enumerate(lengths):
        alone = tracker(waveform[item : item + 1, :length]).f0[0]
        assert alone[alone > 0].median() == pytest.approx(hertz[item].item(), rel=0.03)
        assert_close(together.f0[item, : len(alone)], alone, atol=0.05, rtol=0)
