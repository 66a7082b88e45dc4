from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from tests.signals import spoken, tone_words, vowel
from torch_pitchasr.data.clips import pad_batch
from torch_pitchasr.masks.denoising_network import DenoisingNetwork
from torch_pitchasr.pitch.network import PitchNetwork
from torch_pitchasr.training.baum_welch import BaumWelch
from torch_pitchasr.training.discriminative import mmi_loss
from torch_pitchasr.training.enhancement import EnhancementBatch, enhancement_losses
from torch_pitchasr.training.masks import mask_batch, mask_losses
from torch_pitchasr.training.networks import NetworkTraining
from torch_pitchasr.training.pitch import PitchBatch, pitch_losses
from torch_pitchasr.training.prior import train_prior
from torch_pitchasr.training.segments import align, word_runs
from torch_pitchasr.training.trainer import fit
from torch_pitchasr.training.tuning import ACOUSTIC_SCALE

SMALL = {"states": 6, "mixtures": 2}


@pytest.mark.parametrize(
    ("name", "rate", "options"),
    [
        ("mfcc", 8000, {}),
        ("md-edges", 16000, {"masked": True}),
        ("mfcc-poles", 8000, {"mixtures": (1, 3), "stream_weights": (1, 0.3)}),
    ],
)
def test_a_new_vocabulary_is_learned_from_a_flat_start(device, name, rate, options):
    recognizer = pa.train(
        tone_words(20, rate), pa.frontend(name, rate), **SMALL | options, device=device
    )
    assert recognizer.words == ["down", "up"]
    assert pa.evaluate(recognizer, tone_words(9, rate, seed=1)).accuracy().value == 100
    sizes = [int(m.log_weights[-1].isfinite().sum()) for m in recognizer.hmm.stream_mixtures()]
    assert sizes == ([1, 3] if name == "mfcc-poles" else [2])


def test_an_utterance_too_short_for_its_transcript_is_skipped_and_named(caplog):
    clips = [*tone_words(6), pa.Clip("hasty", torch.randn(800), ("UP", "left"))]
    assert pa.train(clips, pa.frontend("mfcc"), **SMALL).words == ["down", "up"]
    assert "hasty: skipped, too short for its transcript (7 frames, 12 needed)" in caplog.text


def test_an_interrupted_run_resumes_to_the_same_model(tmp_path, monkeypatch):
    def run(folder, clips=None):
        return pa.train(
            clips or tone_words(8), pa.frontend("mfcc"), **SMALL, checkpoint_dir=folder
        ).hmm.state_dict()

    expected, begin, passes = run(None), BaumWelch.on_train_epoch_start, []

    def interrupted(module):
        passes.append(module.current_epoch)
        if passes == list(range(8)):
            raise RuntimeError("power cut")
        begin(module)

    monkeypatch.setattr(BaumWelch, "on_train_epoch_start", interrupted)
    with pytest.raises(RuntimeError, match="power cut"):
        run(tmp_path)
    assert_close(run(tmp_path), expected)
    assert passes[8:] == [7, 8]
    with pytest.raises(ValueError, match="other data or settings"):
        run(tmp_path, tone_words(7))


def test_runs_of_wanted_words_are_cut_out(recognizer):
    ((clip, words),) = align(recognizer, spoken()[:1])
    runs = word_runs(clip, words, set(clip.words) - {clip.words[2]}, 8000)
    assert [run.words for run in runs] == [clip.words[:2], clip.words[3:]]
    assert [recognizer.transcribe(run.waveform)[0] for run in runs] == [
        list(run.words) for run in runs
    ]


def noisy_strings():
    return [c._replace(waveform=pa.mix(c.waveform, torch.randn(20000), 3, 8000)) for c in spoken()]


@pytest.mark.parametrize("per_channel", [False, True])
def test_tuning_lowers_the_mmi_loss_and_gives_an_ordinary_model(tmp_path, per_channel):
    before, clips = (
        pa.Recognizer.load().with_frontend("md-tunnel", threshold=-15.0),
        noisy_strings(),
    )
    pa.tune(before, clips, steps=14, learning_rate=0.3, per_channel=per_channel).save(
        tmp_path / "tuned"
    )
    after = pa.Recognizer.load(tmp_path / "tuned")

    def loss(model):
        graphs = model.hmm.transcript_graphs([c.words for c in clips]), model.hmm.word_loop()
        return mmi_loss(
            model.hmm, *model(*pad_batch([c.waveform for c in clips])), *graphs, ACOUSTIC_SCALE
        ).item()

    assert 0 <= loss(after) < 0.9 * loss(before)
    assert before.frontend.settings.threshold == -15
    assert torch.tensor(after.frontend.settings.threshold).shape == ((23,) if per_channel else ())
    assert after.frontend.settings.tunnel_bias != 0 and after.frontend.settings.snr_switch != 10
    assert_close(after.hmm.state_dict(), before.hmm.state_dict())
    with pytest.raises(ValueError, match="x: unknown word 'ten'"):
        pa.tune(before, [pa.Clip("x", torch.randn(8000), ("ten",))])


def loss_falls(network, loss, batch, steps):
    before = sum(loss(network, batch).values()).item()
    fit(NetworkTraining(network, partial(loss, network), dict, steps, 0.02), [batch] * steps, 1)
    return sum(loss(network, batch).values()).item() < 0.7 * before


def test_the_pitch_network_learns():
    voicing = ((torch.arange(77) - 38).abs() < 19).float()[None]
    batch = PitchBatch(vowel()[None], 120 * voicing, voicing, False)
    assert loss_falls(PitchNetwork(pa.nn.Framing(8000)), pitch_losses, batch, 30)


def test_the_mask_network_learns():
    front, speech = pa.frontend("md-learned"), vowel(noise=0)[None]
    batch = mask_batch(front, speech, 0.02 * torch.randn_like(speech))
    network = pa.nn.LearnedMask(front.spectrum, weights=None).network
    assert loss_falls(network, mask_losses, batch, 30)


def test_the_enhancers_network_learns():
    framing, speech = pa.nn.Framing(16000, 0.03), 10 * vowel(16000, noise=0)[None]
    noisy = speech + 0.3 * torch.randn_like(speech)
    batch = EnhancementBatch(noisy, speech, pa.nn.NeuralTracker(framing)(noisy), False)
    assert loss_falls(DenoisingNetwork(framing), enhancement_losses, batch, 20)


def test_the_prior_has_the_datas_mean():
    front, clip = pa.frontend("fbank"), spoken()[0]
    prior = train_prior([clip], front, components=4)
    assert_close(
        prior["log_weights"].exp() @ prior["means"],
        front(clip.waveform[None]).features[0, :, :23].mean(0),
        atol=1e-3,
        rtol=0,
    )
