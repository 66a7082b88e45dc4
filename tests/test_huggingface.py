"""Our front ends before transformers' models, and our search over their scores."""

import json
import pickle
import string

import numpy as np
import pytest
import soundfile
import torch
import transformers
from torch.testing import assert_close
from torchaudio.functional import forced_align

import torch_pitchasr as pa
from tests.signals import command, scene, spoken, write_corpus
from tests.test_phrases import HOME, SLOTS
from torch_pitchasr.dsp.packaged import weights_file
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.huggingface import feature_extractor

CLIPS, SAID = spoken(16000), "please turn on the kitchen lights"
WHISPER, WAV2VEC2 = "openai/whisper-tiny", "facebook/wav2vec2-base-960h"


def in_noise(waveform, snr):
    return pa.mix(
        waveform, torch.randn(99999, generator=torch.Generator().manual_seed(0)), snr, 16000
    )


@pytest.mark.parametrize("n_mels", [80, 128])
def test_without_strength_the_front_end_is_whispers_own(n_mels):
    items = [command()[:size] for size in (30000, 30011, 30150, 400)] + [torch.zeros(5000)]
    features, frames, _ = pa.frontend("whisper", n_mels=n_mels, strength=0)(
        *pa.data.pad_batch(items)
    )
    own = transformers.WhisperFeatureExtractor(n_mels)
    for item, ours, count in zip(items, features, frames, strict=True):
        theirs = own(item.numpy(), sampling_rate=16000, padding="longest", return_tensors="pt")
        assert_close(ours[:count], theirs.input_features[0].T, atol=1e-4, rtol=0)


@pytest.mark.parametrize("n_mels", [80, 128])
def test_it_brings_noisy_features_nearer_to_the_clean_ones_at_any_rate(n_mels):
    front, plain = (pa.frontend("whisper", n_mels=n_mels, strength=s) for s in (1, 0))
    clean, noisy = in_noise(command(), 50)[None], in_noise(command(), 5)[None]
    before, after = (
        (f(noisy).features - plain(clean).features).abs().mean() for f in (plain, front)
    )
    assert after < 0.7 * before
    wide = pa.frontend("whisper", 48000, n_mels=n_mels)(resample(noisy, 16000, 48000)).features
    assert (wide - front(noisy).features)[..., : 7 * n_mels // 8].abs().mean() < 0.02


def test_it_has_weights_of_its_own_which_a_saved_copy_keeps(tmp_path):
    noisy = in_noise(command(), 5)[None]
    own, named, general = (
        pa.frontend("whisper", **given)
        for given in ({}, {"weights": "v3-whisper"}, {"weights": "v3"})
    )
    features = own(noisy).features
    assert named(noisy).features.equal(features)
    assert (general(noisy).features - features).abs().mean() > 0.01
    pa.save(own, tmp_path / "front.safetensors")
    loaded = pa.load(tmp_path / "front.safetensors")
    assert loaded.describe() == own.describe()
    assert loaded(noisy).features.equal(features)
    assert weights_file("enhancer", "v3-whisper").stat().st_size < 4e6


def folder_with(extractor, path):
    extractor.save_pretrained(path)
    return path


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Whisper", {}),
        ("Whisper", {"truncation": False, "padding": "longest", "return_attention_mask": True}),
        ("Whisper", {"do_normalize": True}),
        ("Wav2Vec2", {"padding": True, "return_attention_mask": True}),
        ("SeamlessM4T", {}),
    ],
)
@pytest.mark.parametrize("seconds", [3, 31, 67])
def test_without_strength_an_extractor_is_the_models_own(tmp_path, kind, options, seconds):
    own = getattr(transformers, f"{kind}FeatureExtractor")()
    ours = feature_extractor(folder_with(own, tmp_path), strength=0)
    long = in_noise(command().repeat(30)[: seconds * 16000 + 7], 20).numpy()
    for audio in (
        [long, CLIPS[0].waveform.numpy(), long[:450]],
        long.astype(float),
        long[None, :9999],
    ):
        made, wanted = (
            e(audio, sampling_rate=16000, return_tensors="pt", **options) for e in (ours, own)
        )
        assert_close(dict(made), dict(wanted), atol=1e-4, rtol=0, equal_nan=True)
    assert isinstance(ours, type(own))


@pytest.mark.parametrize("kind", ["Whisper", "Wav2Vec2"])
def test_a_tuned_extractor_is_saved_loaded_and_pickled_whole(tmp_path, kind):
    own = getattr(transformers, f"{kind}FeatureExtractor")()
    enhancer = pa.Enhancer(threshold=torch.linspace(-1, 1, 32).tolist(), attenuation=30)
    enhancer.denoiser.network.body.project.bias += 0.1
    pa.save(enhancer, tmp_path / "front")
    ours = feature_extractor(folder_with(own, tmp_path / "own"), tmp_path / "front")
    usual = feature_extractor(tmp_path / "own")
    assert (
        folder_with(usual, tmp_path / "usual") / "preprocessor_config.json"
    ).stat().st_size < 9999

    def heard(extractor):
        audio = in_noise(command(), 5).numpy()
        return next(iter(extractor(audio, sampling_rate=16000, return_tensors="pt").values()))

    saved = folder_with(ours, tmp_path / "ours")
    auto = transformers.AutoFeatureExtractor.from_pretrained(saved)
    for again in feature_extractor(saved), auto, pickle.loads(pickle.dumps(ours)):
        assert heard(again).equal(heard(ours)) and not heard(again).allclose(
            heard(usual), atol=0.01
        )
    with pytest.raises(ValueError, match=r"Whisper would hear nothing|holds no enhancer"):
        feature_extractor(saved, pa.frontend("fbank-pitch"))


@pytest.mark.parametrize("name", [WHISPER, WAV2VEC2])
def test_a_pipeline_hears_through_it_and_saves_it(hub, tmp_path, name):
    extractor = feature_extractor(hub(name), attenuation=20)
    asr = transformers.pipeline("automatic-speech-recognition", name, feature_extractor=extractor)
    assert "kitchen lights" in asr(in_noise(command(), 25).numpy())["text"].lower()
    asr.save_pretrained(tmp_path / "pipeline")
    processor = transformers.AutoProcessor.from_pretrained(name)
    processor.feature_extractor = extractor
    processor.save_pretrained(tmp_path / "processor")
    again = transformers.pipeline("automatic-speech-recognition", str(tmp_path / "pipeline"))
    for loaded in again.feature_extractor, feature_extractor(tmp_path / "processor"):
        assert loaded.front.state_dict().keys() == extractor.front.state_dict().keys()
        assert getattr(loaded.front, "mask", loaded.front).attenuation == 20


def test_a_trainer_pads_with_it_and_keeps_it_in_its_checkpoints(hub, tmp_path):
    extractor = feature_extractor(hub(WAV2VEC2), attenuation=20)
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    sizes |= {"intermediate_size": 16, "conv_dim": [8] * 7, "num_conv_pos_embedding_groups": 1}
    model = transformers.Wav2Vec2ForSequenceClassification(transformers.Wav2Vec2Config(**sizes))
    made = extractor([clip.waveform.numpy() for clip in CLIPS], sampling_rate=16000).input_values
    rows = [{"input_values": own, "labels": number % 2} for number, own in enumerate(made)]
    arguments = transformers.TrainingArguments(tmp_path, max_steps=1, use_cpu=True)
    transformers.Trainer(model, arguments, train_dataset=rows, processing_class=extractor).train()
    saved = transformers.AutoFeatureExtractor.from_pretrained(tmp_path / "checkpoint-1")
    assert saved.front.attenuation == 20


@pytest.mark.slow
def test_whisper_hears_a_long_recording_through_it(hub):
    waveform = in_noise(scene([command(), CLIPS[0].waveform, torch.zeros(20 * 16000)] * 3)[0], 20)
    asr = transformers.pipeline(
        "automatic-speech-recognition", hub(WHISPER), feature_extractor=feature_extractor(WHISPER)
    )
    assert asr(waveform.numpy(), return_timestamps=True)["text"].lower().count("kitchen") >= 3


@pytest.mark.parametrize("blank", [0, 3])
def test_ctc_align_gives_torchaudios_paths_for_a_ragged_batch(device, blank):
    log_probs = torch.randn(40, 30, 5).log_softmax(-1)
    targets = (torch.randint(1, 5, (40, 12)) + blank) % 5
    lengths, counts = torch.randint(1, 31, (40,)), torch.arange(40) % 13
    targets[torch.arange(12) >= counts[:, None]] = -100
    paths, scores = (
        x.cpu()
        for x in pa.functional.ctc_align(log_probs.to(device), targets, lengths, counts, blank)
    )
    for own, wanted, length, count, path, score in zip(
        log_probs, targets, lengths, counts, paths, scores, strict=True
    ):
        assert (path[length:] == -1).all() and not score[length:].any()
        if count + (wanted[:count].diff() == 0).sum() > length:
            assert (path == -1).all() and score[:length].isneginf().all()
        elif count == 0:
            assert (path[:length] == blank).all()
        else:
            expected = forced_align(own[None, :length], wanted[None, :count], blank=blank)
            assert_close((path[None, :length], score[None, :length]), expected)
    with pytest.raises(ValueError, match="none is the blank"):
        pa.functional.ctc_align(log_probs, targets, blank=blank)


@pytest.fixture(scope="module")
def wav2vec2(hub):
    return pa.Recognizer.from_ctc(hub(WAV2VEC2))


def test_a_ctc_model_has_the_same_enhancer_as_its_extractor(wav2vec2):
    noisy = in_noise(command(), 0)[None]
    made = wav2vec2.frontend(noisy)
    assert made.equal(feature_extractor(WAV2VEC2).front(noisy))
    assert made.norm() < pa.Enhancer()(noisy).norm()


def test_a_ctc_model_writes_what_its_own_pipeline_does(wav2vec2):
    plain, items = wav2vec2.with_frontend(strength=0), [command(), in_noise(CLIPS[0].waveform, 5)]
    asr = transformers.pipeline("automatic-speech-recognition", WAV2VEC2)
    for words, item in zip(plain.recognize(*pa.data.pad_batch(items)), items, strict=True):
        expected = asr(item.numpy(), return_timestamps="word")["chunks"]
        assert [word.word for word in words] == [chunk["text"].lower() for chunk in expected]
        times = np.array([chunk["timestamp"] for chunk in expected])
        assert np.array([word[1:] for word in words]) == pytest.approx(times, abs=0.005)
    waveform = command()[None].requires_grad_()
    wav2vec2(waveform)[0][..., 5].sum().backward()
    assert waveform.grad.abs().sum() > 0
    wav2vec2.zero_grad()


def test_a_ctc_model_listens_under_a_grammar_and_aligns(wav2vec2):
    waveform = scene([command(), CLIPS[0].waveform])[0]
    assert [
        p.slots for p in wav2vec2.with_grammar(grammar=HOME, reject=True).phrases(waveform)[0]
    ] == [SLOTS]
    assert not wav2vec2.with_grammar(["please turn on the garage lights"], reject=True).phrases(
        waveform
    )[0]
    assert [p.text for p in wav2vec2.with_grammar(["kitchen"], spot=True).phrases(waveform)[0]] == [
        "kitchen"
    ]
    text = "Please, turn on the kitchen lights. Nobody said any of these words. 295-176"
    (theirs,), (ours,) = (
        model.align(waveform, [text]) for model in (wav2vec2, pa.Recognizer.english())
    )
    assert [word.spoken for word in theirs] == [True] * 6 + [False] * 6 + [True]
    assert [w.start for w in theirs] == pytest.approx([w.start for w in ours], abs=0.2)


def test_the_commands_take_a_ctc_model_in_another_language(pitchasr, tmp_path):
    tokens = ["<pad>", "<unk>", "|", *string.ascii_lowercase, "ü", "ß"]
    (tmp_path / "vocab.json").write_text(json.dumps({token: n for n, token in enumerate(tokens)}))
    sizes = {
        "hidden_size": 16,
        "num_attention_heads": 2,
        "num_hidden_layers": 1,
        "intermediate_size": 8,
    }
    config = transformers.Wav2Vec2Config(vocab_size=len(tokens), conv_dim=(8,) * 7, **sizes)
    parts = transformers.Wav2Vec2ForCTC(config), transformers.Wav2Vec2FeatureExtractor()
    for part in *parts, transformers.Wav2Vec2CTCTokenizer(tmp_path / "vocab.json"):
        part.save_pretrained(tmp_path / "model")
    soundfile.write(audio := tmp_path / "a.wav", command().numpy(), 16000)
    given = audio, "--model", tmp_path / "model", "--set", "strength=0.5"
    aligned = pitchasr(
        "align", *given, "--text", "Süße Grüße, 25", "--exact", "--format", "ctm", "--out", "-"
    )
    assert aligned[1].split()[4::5] == ["süße", "grüße", "25"]
    status, _, messages = pitchasr("recognize", *given, "--words", "grüße,25")
    assert status == 2 and "has no tokens for '25'" in messages
    status, _, messages = pitchasr("recognize", audio, "--model", tmp_path)
    assert status == 2 and f"{tmp_path}: transformers' AutoModelForCTC cannot load it" in messages


def test_a_job_resumes_with_a_model_whose_file_lacks_a_weight(hub, pitchasr, tmp_path):
    corpus = write_corpus(tmp_path / "in", [pa.Clip("a", command(), tuple(SAID.split()))], 16000)
    job = "align", corpus, "--model", hub(WAV2VEC2), "--out", tmp_path / "out"
    for seed, report in enumerate(["1 written", "1 already there"]):
        torch.manual_seed(seed)
        status, _, messages = pitchasr(*job)
        assert status == 0 and report in messages


def whistling(seconds):
    """A noise that no packaged network has met."""
    time = torch.arange(16000 * seconds) / 16000
    return sum(
        (2 * torch.pi * hertz * time + 90 * (9 * time).sin()).sin() for hertz in (700, 1300, 2300)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [WHISPER, WAV2VEC2])
@pytest.mark.parametrize("transcribed", [False, True])
def test_tuning_for_a_model_writes_a_file_that_every_command_takes(
    hub, pitchasr, tmp_path, name, transcribed
):
    noise, clips = whistling(10) / 9, [*CLIPS, pa.Clip("command", command(), tuple(SAID.split()))]
    soundfile.write(tmp_path / "noise.wav", noise.numpy(), 16000)
    if transcribed:
        clips = [clip._replace(waveform=pa.mix(clip.waveform, noise, 0, 16000)) for clip in clips]
    corpus, out = write_corpus(tmp_path / "in", clips, 16000), tmp_path / "front.safetensors"
    given = [corpus] if transcribed else [corpus.parent, "--noise", tmp_path / "noise.wav"]
    status, printed, _ = pitchasr("tune", *given, "--for", hub(name), "--steps", 4, "--out", out)
    before, after = map(float, printed.split(": ")[1].split(" %,")[0].split(" % -> "))
    assert status == 0 and after <= before
    audio = corpus.with_name("command.wav")
    assert pitchasr("enhance", audio, "--weights", out, "--out", tmp_path / "a.wav")[0] == 0
    assert pitchasr("extract", audio, "--frontend", out, "--out", tmp_path / "a.npz")[0] == 0
    assert pitchasr("recognize", audio, "--model", hub(WAV2VEC2), "--frontend", out)[0] == 0
    assert feature_extractor(WHISPER, out).front.name == "whisper"


@pytest.mark.slow
def test_tuning_resumes_only_from_a_run_on_the_same_audio(hub, tmp_path):
    def stages_kept_after(waveform):
        clips = [pa.Clip("command", waveform, ("turn", "on", "the", "lights"))]
        pa.tune_for(hub(WAV2VEC2), clips, dev=clips, steps=1, checkpoint_dir=tmp_path)
        return len(list(tmp_path.iterdir()))

    noisy = pa.mix(command(), whistling(10), 10, 16000)
    assert [stages_kept_after(x) for x in (command(), command(), noisy)] == [2, 2, 4]


@pytest.mark.slow
def test_tuning_lowers_the_loss_leaves_the_model_and_undoes_harm(hub, monkeypatch):
    from torch_pitchasr.training.lessons import Lessons

    model = transformers.AutoModelForSpeechSeq2Seq.from_pretrained(hub(WHISPER)).train()
    weights, noise = {name: t.clone() for name, t in model.state_dict().items()}, whistling(10)
    given = {"dev": [pa.Clip("command", command())], "snrs": (0, 0), "language": "en"}
    tuned, usual = pa.tune_for(model, CLIPS, [noise], steps=12, **given), pa.frontend("whisper")
    clean = pa.frontend("whisper", strength=0)(command()[None]).features
    noisy = pa.mix(command(), noise, 0, 16000)[None]
    assert (tuned(noisy).features - clean).abs().mean() < (
        usual(noisy).features - clean
    ).abs().mean()
    assert model.training and all(p.grad is None for p in model.parameters())
    assert_close(model.state_dict(), weights, atol=0, rtol=0)

    honest = Lessons.words_in
    monkeypatch.setattr(
        Lessons,
        "words_in",
        lambda self, f, x: honest(self, f, x) if f.mask.threshold.dim() == 0 else ["x"] * 99,
    )
    undone = pa.tune_for(model, CLIPS, [noise], steps=2, **given)
    assert undone.tuning.kept == "nothing" and undone(noisy).features.equal(usual(noisy).features)
