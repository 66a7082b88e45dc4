"""Users' own stages and compositions."""

import doctest
import inspect
import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken, vowel, write_corpus
from torch_pitchasr.dsp.padding import pad_batch

FRAMING = pa.nn.Framing(8000)


class SteadyPitch(nn.Module):
    """120 Hz throughout, on times of its own."""

    def forward(self, waveform, lengths):
        times = torch.arange(0, waveform.shape[1] / 8000, 0.004)
        f0 = torch.full((len(waveform), len(times)), 120.0)
        return pa.PitchTrack(f0, torch.ones_like(f0), times, lengths // 32)


class RatioMask(nn.Module):
    def __init__(self):
        super().__init__()
        self.excess = nn.Parameter(torch.tensor(1.0))

    def forward(self, spectrum, noise):
        return (1 - self.excess * noise / (spectrum + 1e-3)).clamp(0.01, 0.99)


def composed(mask=None):
    mel = pa.nn.MelSpectrum(FRAMING, 20)
    return pa.nn.Frontend(
        FRAMING,
        pa.nn.Conditioning(FRAMING),
        mel,
        [pa.nn.Deltas(), pa.nn.FeatureChain(pa.nn.Cepstra(20, 5), pa.nn.Rasta(0.9))],
        tracker=pa.nn.CombTracker(FRAMING, f_max=400.0),
        noise=pa.nn.NoiseEstimator(mel, tunnels=True),
        mask=mask or pa.nn.SNRMask([float(i) for i in range(20)]),
    )


@pytest.mark.parametrize("name", pa.list_frontends())
def test_every_named_front_end_is_the_one_class_and_can_be_described(name):
    front, waveform = pa.frontend(name, 8000), vowel(8000, 0.3)[None]
    assert type(front) is pa.nn.Frontend
    stages = {slot: stage for slot, stage in front.named_children()}  # noqa: C416
    again = pa.frontend(**pa.nn.Frontend(front.framing, **stages).describe())
    assert_close(again(waveform), front(waveform), atol=0, rtol=0)


@pytest.mark.parametrize("name", pa.nn.__all__)
def test_every_public_module_has_an_example(name):
    assert doctest.DocTestParser().get_examples(inspect.getdoc(getattr(pa.nn, name)))


def test_a_tracker_of_ones_own_gives_what_its_f0_gives():
    batch, lengths = pad_batch([vowel(), vowel(8000, 0.5)])
    given = pa.frontend("md-tunnel")(batch, lengths, torch.full((2, 77), 120.0))
    assert_close(pa.frontend("md-tunnel", tracker=SteadyPitch())(batch, lengths), given)
    assigned = pa.frontend("md-tunnel")
    assigned.tracker = SteadyPitch()
    assert_close(assigned(batch, lengths), given)


def test_a_module_of_ones_own_fits_each_slot():
    class Louder(nn.Module):
        def forward(self, waveform, lengths):
            return 1e4 * waveform

    class Loudest(nn.Module):
        def forward(self, waveform):
            return pa.nn.Spectrogram(FRAMING)(waveform).topk(6).values

    class Least(nn.Module):
        def forward(self, spectrum):
            return spectrum.amin(1, keepdim=True).expand_as(spectrum)

    stages = {
        "conditioning": Louder(),
        "spectrum": Loudest(),
        "noise": Least(),
        "mask": RatioMask(),
    }
    stages |= {"compensation": nn.Identity(), "features": nn.Linear(6, 4)}
    front, waveform = pa.frontend("md-edges", **stages), vowel()[None]
    spectrum = Loudest()(1e4 * waveform)
    assert_close(front(waveform).features, stages["features"](spectrum.log()))
    assert_close(front(waveform).mask, RatioMask()(spectrum, Least()(spectrum)))
    assert front.n_features == 4 and set(stages["features"].parameters()) < set(front.parameters())


def test_abilities_follow_from_the_stages():
    def abilities(front):
        return front.has_mask, front.marginalizes, front.mask_shapes_features

    assert abilities(pa.frontend("md-vad")) == (True, True, False)
    assert abilities(pa.frontend("md-vad", compensation=pa.nn.MaskGain())) == (True, False, True)
    assert abilities(pa.frontend("md-vad", mask=None)) == (False, True, False)
    assert pa.frontend("ddr", tracker=SteadyPitch()).pitch_shapes_features
    assert not pa.frontend("mfcc", tracker=SteadyPitch()).pitch_shapes_features
    with pytest.raises(ValueError, match="RatioMask needs the whole recording"):
        pa.Stream(pa.frontend("md-vad", causal=True, mask=RatioMask()))


@pytest.mark.parametrize(
    ("name", "stages", "message"),
    [
        ("fbank", {"mask": RatioMask()}, "RatioMask takes 'noise', which no stage before it gives"),
        ("md-vad", {"tracker": len}, "the tracker slot takes a torch.nn.Module"),
        ("md-vad", {"spectrum": None}, "the spectrum slot takes"),
        ("md-vad", {"tracker": pa.pitch_tracker("comb", 16000)}, "sample_rate=16000"),
    ],
)
def test_stages_that_do_not_fit_are_explained(name, stages, message):
    with pytest.raises(ValueError, match=message):
        pa.frontend(name, **stages)


def test_a_composition_is_trained_tuned_saved_evaluated_and_extracted(tmp_path):
    clips = spoken()
    trained = pa.train(clips, composed(), states=6, mixtures=2)
    tuned = pa.tune(trained, clips, steps=2)
    tuned.frontend.mask.slope.fill_(0.3)
    tuned.save(tmp_path / "model")
    loaded, waveform = pa.Recognizer.load(tmp_path / "model"), clips[0].waveform[None]
    assert loaded(waveform)[0].equal(tuned(waveform)[0])
    assert pa.evaluate(loaded, clips).accuracy().value > 90  # Trained on three strings.
    corpus = write_corpus(tmp_path / "in", clips[:2])
    assert pa.extract(corpus, composed(RatioMask()), tmp_path / "out", extras=["mask"]).done == 2
    assert np.load(tmp_path / f"out/{clips[0].id}.npz")["features"].shape[1] == 45


def test_saving_says_why_it_cannot_and_how_it_can(tmp_path):
    def own():
        return pa.Recognizer.load().with_frontend("md-vad", mask=RatioMask())

    model, path, waveform = own(), tmp_path / "model", spoken()[0].waveform[None]
    model.frontend.mask.excess.data.fill_(2)
    with pytest.raises(ValueError, match=r"RatioMask is not a stage of pa\.nn.*own_stages=True"):
        model.save(path)
    assert not path.exists()
    model.save(path, own_stages=True)
    with pytest.raises(ValueError, match="pass its front end"):
        pa.Recognizer.load(path)
    assert pa.Recognizer.load(path, frontend=own().frontend)(waveform)[0].equal(model(waveform)[0])

    altered = pa.Recognizer.load()
    altered.frontend.bank.weights.mul_(2)
    with pytest.raises(ValueError, match=r"'spectrum\.bank\.weights' was changed"):
        altered.save(path)


@pytest.mark.parametrize("name", ["fbank-pitch", "md-tunnel", "md-hybrid"])
def test_a_centred_item_alone_equals_that_item_in_a_ragged_batch(name):
    front, waveform = pa.frontend(name, 8000, center=True).double(), spoken()[0].waveform.double()
    waveform = waveform + 1e-3 * torch.randn_like(waveform)
    together = front(waveform.expand(2, -1), torch.tensor([len(waveform), 5003]))
    assert together.lengths.tolist() == [len(waveform) // 80, 62]
    assert_close(together.features[1, :62], front(waveform[None, :5003]).features[0])


def test_the_logarithm_is_a_stage_that_another_can_replace():
    class Decibels(torch.nn.Module):
        def forward(self, magnitude):
            return 20 * magnitude.log10()

    waveform, natural = torch.randn(1, 4000) / 10, pa.frontend("fbank")
    ours = pa.frontend("fbank", logarithm=Decibels())(waveform).features
    assert_close(ours, natural(waveform).features * 20 / math.log(10), atol=1e-4, rtol=0)


def test_a_misspelt_optional_input_is_not_passed_over_in_silence():
    class Mask(torch.nn.Module):
        def forward(self, spectrum, noize=None):
            return spectrum.sigmoid()

    with pytest.warns(UserWarning, match="Mask takes 'noize', which no stage before it gives"):
        pa.frontend("md-vad", mask=Mask())
