"""Working in groups, or on some rows alone, changes neither values nor gradients."""

import pytest
import torch
from torch.testing import assert_close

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
