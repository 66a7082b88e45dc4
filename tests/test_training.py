import signal
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from recipes.noisy_digits.segments import align, word_runs
from tests.signals import spoken, tone_words, vowel
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.pitch.network import PitchNetwork
from torch_pitchasr.training.baum_welch import BaumWelch
from torch_pitchasr.training.enhancement import EnhancementBatch, spectral_losses, suppression
from torch_pitchasr.training.masks import mask_batch, mask_losses
from torch_pitchasr.training.networks import NetworkTraining
from torch_pitchasr.training.pitch import PitchBatch, pitch_losses
from torch_pitchasr.training.prior import train_prior
from torch_pitchasr.training.trainer import fit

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


def test_few_examples_and_silent_clips_are_named_and_other_silences_are_learned(caplog):
    trimmed = [c._replace(waveform=c.waveform[1333:-666]) for c in tone_words(18)[::3]]
    model = pa.train(
        [*trimmed, pa.Clip("hush", torch.zeros(4000), ("up",))], pa.frontend("md-edges"), states=6
    )
    assert "hush: skipped, it is silent" in caplog.text and "too few examples" in caplog.text
    for hiss in 0, 0.003:
        padded = [torch.nn.functional.pad(clip.waveform, (4000, 4000)) for clip in trimmed]
        heard = model.transcribe(*pad_batch([x + hiss * torch.randn_like(x) for x in padded]))
        assert heard == [list(clip.words) for clip in trimmed]


def test_a_terminated_run_says_so_and_slurms_tasks_are_not_ours(tmp_path, monkeypatch):
    for name, value in {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job"}.items():
        monkeypatch.setenv(name, value)
    begin = BaumWelch.on_train_epoch_start

    def terminated(module):
        begin(module)
        if module.current_epoch == 2:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(BaumWelch, "on_train_epoch_start", terminated)
    with pytest.raises(SystemExit, match="143"):
        pa.train(tone_words(4), pa.frontend("mfcc"), **SMALL, checkpoint_dir=tmp_path)
    assert (tmp_path / "last.ckpt").exists()


def loss_falls(network, loss, batch, steps):
    before = sum(loss(network, batch).values()).item()
    fit(NetworkTraining(network, partial(loss, network), dict, steps, 0.02), [batch] * steps, 1)
    return sum(loss(network, batch).values()).item() < 0.7 * before


@pytest.mark.parametrize("causal", [False, True])
def test_a_step_in_bfloat16_follows_the_same_gradient(causal):
    voicing = ((torch.arange(77) - 38).abs() < 19).float()[None]
    batch = PitchBatch(vowel()[None], 120 * voicing, voicing, causal)
    network = PitchNetwork(pa.nn.Framing(8000))

    def gradient(bfloat16):
        training = NetworkTraining(
            network, partial(pitch_losses, network), dict, 1, bfloat16=bfloat16
        )
        parts = torch.autograd.grad(training.training_step(batch), [*network.body.parameters()])
        return torch.cat([part.flatten() for part in parts])

    exact, rounded, exact_again = gradient(False), gradient(True), gradient(False)
    assert 1e-4 < (rounded - exact).norm() / exact.norm() < 0.1
    assert_close(exact_again, exact)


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
    denoiser = pa.Enhancer(framing.sample_rate, weights=None).denoiser

    def losses(network, batch):
        return spectral_losses(network, suppression(denoiser, batch), batch.clean)

    assert loss_falls(denoiser.network, losses, batch, 20)


def test_the_prior_has_the_datas_mean():
    front, clip = pa.frontend("fbank"), spoken()[0]
    prior = train_prior([clip], front, components=4)
    assert_close(
        prior["log_weights"].exp() @ prior["means"],
        front(clip.waveform[None]).features[0, :, :23].mean(0),
        atol=1e-3,
        rtol=0,
    )


@pytest.mark.parametrize("name", ["mfcc", "md-edges"])
def test_a_clip_with_one_frame_for_each_state_trains_though_its_faster_copy_cannot(name):
    clips, front = tone_words(18)[::3], pa.frontend(name)
    states = int(front.framing.count(torch.tensor(1500)))
    model = pa.train(
        [c._replace(waveform=c.waveform[1400:2900]) for c in clips], front, states=states
    )
    assert model.transcribe(*pad_batch([c.waveform for c in clips])) == [
        list(c.words) for c in clips
    ]
