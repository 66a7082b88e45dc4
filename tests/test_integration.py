"""Front ends as parts of other people's models."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken, vowel
from torch_pitchasr.dsp.padding import pad_batch


def batch(*seconds):
    return pad_batch([vowel(8000, s, 100 + 100 * s, noise=0.01) for s in seconds])


def mostly_slow(*quick):
    """Tracing takes long, so by default only these front ends are traced."""
    return [
        pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in pa.list_frontends()
    ]


EXPORTED = {
    **{name: partial(pa.frontend, name, 8000) for name in pa.list_frontends()},
    "tracker": pa.pitch_tracker,
    "enhancer": partial(pa.Enhancer, 8000),
    "causal enhancer": partial(pa.Enhancer, 8000, causal=True),
    "causal md-tunnel": partial(pa.frontend, "md-tunnel", causal=True),
}
# From two frames on, with each remainder of the networks' stride, on and beside a whole hop.
ANY_LENGTHS = [*range(336, 700, 80), *range(4000, 4320, 80), *range(4001, 4400, 97)]


@pytest.mark.parametrize(
    ("name", "ragged"),
    [
        ("mfcc", True),
        ("fbank-pitch", False),
        *(pytest.param(name, True, marks=pytest.mark.slow) for name in EXPORTED if name != "mfcc"),
        *(pytest.param(name, False, marks=pytest.mark.slow) for name in ("md-tunnel", "enhancer")),
    ],
)
def test_an_exported_program_takes_any_batch_and_length(name, ragged):
    module, free, given = EXPORTED[name](), torch.export.Dim.DYNAMIC, 1 + ragged
    shapes = {0: free, 1: free}, {0: free}
    program = torch.export.export(module, batch(0.9, 0.5)[:given], dynamic_shapes=shapes[:given])
    exported, (waveform, lengths) = program.module(), batch(0.6, 0.3, 0.7)
    waveform[1] = 0
    for size in ANY_LENGTHS:
        inputs = (waveform[:, 1200 : 1200 + size].clone(), lengths.clamp_max(size))[:given]
        assert_close(exported(*inputs), module(*inputs), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", mostly_slow("mfcc", "md-hybrid", "fbank-denoised"))
def test_compile_captures_one_graph(name):
    torch.compiler.reset()
    front, inputs = pa.frontend(name, 8000), batch(0.5, 0.3)
    assert_close(
        tuple(torch.compile(front, fullgraph=True, backend="eager")(*inputs)), tuple(front(*inputs))
    )


def test_compiled_gradients_reach_the_thresholds():
    torch.compiler.reset()
    front, inputs = pa.frontend("md-tunnel", learnable=True, tracker="comb"), batch(0.5, 0.3)
    compiled = torch.compile(front, fullgraph=True, backend="aot_eager")
    assert_close(
        *(
            torch.autograd.grad(f(*inputs).mask.sum(), front.mask.threshold)
            for f in (compiled, front)
        )
    )


class Features(torch.utils.data.Dataset):
    front, waveform = pa.frontend("md-tunnel"), vowel()[None]

    def __len__(self):
        return 2

    def __getitem__(self, _index):
        return self.front(self.waveform).mask


def test_data_loader_workers_after_the_parent_has_run_the_kernels():
    expected = Features()[0]
    for mask in torch.utils.data.DataLoader(Features(), None, num_workers=1, timeout=120):
        assert_close(mask, expected)


@pytest.mark.parametrize("name", ["md-tunnel", "fbank-denoised"])
def test_the_mask_can_be_appended(name):
    front, inputs = pa.frontend(name, 8000, append_mask=True), batch(0.5, 0.3)
    plain = pa.frontend(name, 8000)(*inputs)
    assert_close(front(*inputs).features, torch.cat([plain.features, plain.mask], -1))
    assert front.n_features == front(*inputs).features.shape[-1]


def test_the_boundary_handles_or_explains_other_inputs():
    front, waveform = pa.frontend("fbank-pitch", 8000), (vowel()[None] * 32768).round()
    assert_close(front(waveform.short()).features, front(waveform / 32768).features)
    assert front((waveform / 32768).bfloat16()).features.dtype == torch.bfloat16
    with pytest.raises(RuntimeError, match="divide floats on the 16-bit scale"):
        front(waveform)
    with pytest.raises(ValueError, match="audio is at 16000 Hz and the module at 8000 Hz"):
        front(waveform / 32768, sample_rate=16000)
    with pytest.raises(ValueError, match="average the channels"):
        front(torch.zeros(1, 2, 999))


def test_denoised_log_mels_are_closer_to_the_clean_ones():
    speech = spoken(16000)[0].waveform[None] + 1e-3 * torch.randn(1, len(spoken(16000)[0].waveform))
    noisy, plain = (
        pa.mix(speech, torch.randn(48000), 5, 16000),
        pa.frontend("fbank-denoised", strength=0.0),
    )
    errors = [
        (front(noisy).features - plain(speech).features).abs().mean()
        for front in (plain, pa.frontend("fbank-denoised", attenuation=34))
    ]
    assert errors[1] < 0.5 * errors[0]
