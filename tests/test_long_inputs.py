"""A long tensor is taken in parts, so that the memory does not grow with its length."""

from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.dsp import blocks, resample


class LargestTensor(TorchDispatchMode):
    """Of those with channels. A waveform has to be as long as it is."""

    size = 0

    def __torch_dispatch__(self, function, _types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            if tensor.dim() > 2 and not function.is_view:
                self.size = max(self.size, tensor.numel())
        return result


def recording(seconds):
    clips = spoken() * 40
    ends = torch.tensor([len(clip.waveform) for clip in clips]).cumsum(0)
    clips = clips[: int((ends < 8000 * seconds).sum())]
    speech = torch.cat([clip.waveform for clip in clips])
    return (speech + 1e-3 * torch.randn_like(speech))[None], [w for c in clips for w in c.words]


@pytest.mark.parametrize("causal", [False, True])
def test_the_enhancer_in_parts_is_close_to_the_whole(causal):
    enhancer, (waveform, _) = pa.Enhancer(8000, causal=causal), recording(120)
    batch, lengths = waveform.repeat(2, 1), torch.tensor([waveform.shape[1], 30001])
    with LargestTensor() as in_parts:
        enhanced = enhancer(batch, lengths)
    with mock.patch.object(blocks, "WHOLE_SECONDS", 999), LargestTensor() as at_once:
        whole = enhancer(batch, lengths)
    assert ((enhanced - whole).norm(dim=1) < (1e-4 if causal else 0.02) * whole.norm(dim=1)).all()
    assert not enhanced[1, 30001:].any() and in_parts.size < at_once.size / 3


def test_the_recogniser_takes_one_path_through_a_long_tensor():
    recognizer, sizes = pa.Recognizer.load(), []
    for seconds in 70, 140:
        waveform, words = recording(seconds)
        with LargestTensor() as largest:
            (found,) = recognizer.recognize(waveform)
        assert [word.word for word in found] == words
        assert found[-1].end > waveform.shape[1] / 8000 - 1
        sizes.append(largest.size)
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("rates", [(16000, 8000), (44100, 16000), (8000, 22050)])
@pytest.mark.parametrize("size", [6000, 6001, 7777])
def test_resampling_in_parts_equals_the_whole(rates, size):
    waveform, lengths = torch.randn(2, size) + 0.3, torch.tensor([size, 2500])
    whole = resample.resample(waveform, *rates, lengths)
    with mock.patch.object(resample, "_MOST_SAMPLES_AT_ONCE", 2000):
        torch.testing.assert_close(resample.resample(waveform, *rates, lengths), whole)
