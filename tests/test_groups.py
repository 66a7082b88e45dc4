import pytest
import torch

import torch_pitchasr as pa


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
        torch.testing.assert_close(together.f0[item, : len(alone)], alone, atol=0.05, rtol=0)
