import random

import lightning
import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from recipes.digits import DIGITS
from tests.signals import spoken
from torch_pitchasr.dsp.gradients import tunable_settings
from torch_pitchasr.training.discriminative import held_back, mmi_loss
from torch_pitchasr.training.remixing import Remixer


def noisy_strings(rate=8000, snr=3):
    return [
        clip._replace(
            id=f"{clip.id}{n}", waveform=pa.mix(clip.waveform, torch.randn(50000), snr, rate)
        )
        for clip in spoken(rate)
        for n in range(2)
    ]


def loss(model, clips):
    graphs = model.hmm.transcript_graphs([clip.words for clip in clips]), model.graph
    scores = model(*pa.data.pad_batch([clip.waveform for clip in clips]))
    return mmi_loss(model.hmm, *scores, *graphs, model.hmm.acoustic_scale / 4).item()


def changed(before, after):
    """The weights that differ, apart from the settings."""
    weights, settings = after.state_dict(), tunable_settings(before)
    moved = {name for name, value in before.state_dict().items() if not value.equal(weights[name])}
    return {name for name in moved - settings.keys() if not name.endswith("_extra_state")}


@pytest.mark.parametrize("per_channel", [False, True])
def test_thresholds_come_back_and_the_model_is_an_ordinary_one(tmp_path, per_channel):
    before, clips = (
        pa.Recognizer.load().with_frontend("md-tunnel", threshold=-20.0),
        noisy_strings(),
    )
    tuned = pa.tune(before, clips, dev=clips, steps=14, learning_rate=0.3, per_channel=per_channel)
    tuned.save(tmp_path / "tuned")
    after = pa.Recognizer.load(tmp_path / "tuned")
    published = before.with_frontend(threshold=-3.0)
    assert 0 <= loss(after, clips) < 1.2 * loss(published, clips) < 0.9 * loss(before, clips)
    assert before.frontend.settings.threshold == -20 and not changed(before, after)
    threshold = torch.tensor(after.frontend.settings.threshold)
    assert threshold.mean() > -17 and threshold.shape == ((23,) if per_channel else ())
    assert tuned.tuning.level == "thresholds" and after.frontend.settings.warp == 1
    with pytest.raises(ValueError, match="x: unknown word 'ten'"):
        pa.tune(before, [pa.Clip("x", torch.randn(8000), ("ten",))])


def test_the_channel_level_finds_a_warp_and_the_model_level_moves_weights(tmp_path):
    before, clips = (
        pa.Recognizer.load(),
        [pa.data.change_speed(c, 0.7) for c in noisy_strings(snr=10)],
    )
    channel, model = (
        pa.tune(before, clips, steps=8, level=level) for level in ("channel", "model")
    )
    assert channel.frontend.settings.warp < 0.99 and not changed(before, channel)
    assert {"channel_gains", "stream weights", "word penalty"} < channel.tuning.settings.keys()
    assert {"hmm.mixtures.0.means", "frontend.mask.network.embed.weight"} < changed(before, model)
    assert not [name for name in changed(before, model) if "tracker" in name]
    assert loss(model, clips) < loss(channel, clips) < loss(before, clips)
    model.save(tmp_path / "model")
    assert loss(pa.Recognizer.load(tmp_path / "model"), clips) == loss(model, clips)


def test_the_margin_holds_back_all_states_of_the_word_that_is_being_said():
    hmm = pa.Recognizer.load().hmm
    units = {word: list(states) for word, states in hmm.units}
    path = torch.tensor(units["two"] + units["five"]).repeat_interleave(2)
    scores = 1000.0 * torch.nn.functional.one_hot(path, hmm.n_states)[None]
    wanted = scores.clone()
    wanted[0, :24, units["two"]] -= 3
    wanted[0, 24:, units["five"]] -= 3
    transcripts = hmm.transcript_graphs([("two", "five")])
    assert_close(held_back(hmm, scores, torch.tensor([48]), transcripts, 3), wanted)


def test_steps_that_do_harm_are_not_kept_and_chance_is_called_chance(caplog):
    before, clips = pa.Recognizer.load(), noisy_strings(snr=20)
    wrong = [clip._replace(words=("oh", "oh")) for clip in clips]
    after = pa.tune(before, wrong, dev=clips, steps=3, learning_rate=5, level="model")
    assert after.tuning.step == 0 and after.tuning.within_chance and "within chance" in caplog.text
    assert_close(
        after(clips[0].waveform[None]), before(clips[0].waveform[None]), atol=1e-3, rtol=1e-4
    )


def test_phones_under_a_grammar(tmp_path):
    before = pa.Recognizer.english(grammar=f"public <r> = ({' | '.join(DIGITS)})+;")
    clips = noisy_strings(16000, -8) + [pa.Clip(str(n), torch.randn(9000) / 9) for n in range(2)]
    tuned = pa.tune(before, clips, dev=clips, steps=4, level="model")
    tuned.save(tmp_path / "model")
    after = pa.Recognizer.load(tmp_path / "model")
    assert after.grammar == before.grammar and after.reject
    assert loss(after, clips[:6]) < loss(before, clips[:6])
    assert "hmm.mixtures.1.body.embed.weight" in changed(before, after)


@pytest.mark.parametrize("kind", ["front end", "enhancer"])
def test_a_front_end_is_tuned_for_a_frozen_model(kind):
    def build():
        return (
            pa.Enhancer(8000, 0.3)
            if kind == "enhancer"
            else pa.frontend("fbank-denoised", 8000, strength=0.3, attenuation=34)
        )

    def distance(model, out, clean):
        made, wanted = (x if torch.is_tensor(x) else x.features for x in (out, clean))
        return (model(made[..., None]) - model(wanted[..., None])).square().mean()

    front, model, speech = build(), torch.nn.Linear(1, 1), spoken()[0].waveform[None]
    batch = (
        pa.mix(speech, torch.randn(30000), 0, 8000),
        None,
        front(speech + 1e-3 * torch.randn_like(speech)),
    )
    tuning, weight = pa.FrontendTuning(front, model, distance), model.weight.clone()
    before, batches = tuning(batch).item(), torch.utils.data.DataLoader([batch] * 14, None)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(tuning, batches, batches)
    assert tuning(batch).item() < 0.9 * before and model.weight.equal(weight)


def test_tuning_takes_dicts_and_keeps_the_users_model_out_of_its_checkpoints(tmp_path):
    def loss(model, out, target):
        return (model(out.features) - target).square().mean()

    model = torch.nn.Sequential(torch.nn.Linear(80, 1), torch.nn.Dropout())
    model[0].bias.requires_grad_(False)
    batch = {
        "waveform": pa.mix(spoken()[0].waveform[None], torch.randn(30000), 0, 8000),
        "target": 1,
    }
    tuning = pa.FrontendTuning(pa.frontend("fbank-denoised", 8000), model, loss, per_channel=True)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", **quiet)
    trainer.fit(tuning, torch.utils.data.DataLoader([batch] * 3, None))
    assert model[1].training and model[0].weight.grad is None
    assert [parameter.requires_grad for parameter in model.parameters()] == [True, False]
    trainer.save_checkpoint(path := tmp_path / "tuning.ckpt")
    assert all(key.startswith("front.") for key in torch.load(path)["state_dict"])
    fresh = pa.frontend("fbank-denoised", 8000)
    untuned = fresh(batch["waveform"]).features
    pa.FrontendTuning.load_from_checkpoint(path, front=fresh, model=model, loss=loss)
    assert fresh(batch["waveform"]).features.equal(tuning.front(batch["waveform"]).features)
    assert not fresh(batch["waveform"]).features.allclose(untuned)


def test_copies_get_more_of_the_noise_between_the_words_at_their_own_level():
    def whine(clip):
        return 0.02 * torch.sin(2 * torch.pi * 3500 * torch.arange(len(clip.waveform)) / 8000)

    def treble_share(waveform):
        power = torch.fft.rfft(waveform).abs().square()
        return (power[round(0.77 * len(power)) :].sum() / power.sum()).item()

    clean, loud = spoken()[0], [c._replace(waveform=c.waveform + whine(c)) for c in spoken()]
    quiet, remix = (
        clean._replace(waveform=clean.waveform / 100),
        Remixer(loud, pa.Recognizer.load()),
    )
    copies = [remix(quiet, random.Random(seed)) for seed in range(20)]
    assert len({len(copy.waveform) for copy in copies}) > 3
    assert all(copy.words == clean.words for copy in copies)
    noisiest = max(treble_share(copy.waveform) for copy in copies)
    assert 5 * treble_share(clean.waveform) < noisiest < 0.2
