"""The packaged English model, on synthetic voices and on AN4's dev speakers."""

import json
import random

import pytest
import torch
from praatio import textgrid

import torch_pitchasr as pa
from recipes.digits import DIGITS, an4
from tests.signals import melody, spoken, write_corpus
from torch_pitchasr.recognizer import ENGLISH_MODEL

CLIPS = spoken(16000)


@pytest.fixture(scope="module")
def english():
    return pa.Recognizer.english()


def test_it_is_small_and_has_both_streams(english):
    assert ENGLISH_MODEL.stat().st_size < 12e6 and len(english.words) > 100_000
    assert [(bool(s.network), s.weight > 0) for s in english.hmm.streams] == [
        (False, True),
        (True, True),
    ]


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_any_words_at_any_rate(english, rate):
    model, clips = english.with_grammar([*DIGITS, "Lights off"]), spoken(rate)
    heard = model.transcribe(*pa.data.pad_batch([clip.waveform for clip in clips]), rate)
    assert heard == [list(clip.words) for clip in clips]


def test_real_commands_in_real_noise(english, data):
    commands = ["yes", "no", "go", "stop", "start", "help", "erase", "repeat", "enter"]
    clips = [clip for clip in an4(data / "an4", "dev", 16000) if set(clip.words) <= set(commands)]
    model = english.with_grammar(grammar=f"public <one> = {' | '.join(commands)};", reject=False)
    noises = pa.data.load_noises(data / "noise/train/city.ogg", 16000)
    results = pa.evaluate(model, clips, noises, [10])
    assert (
        len(clips) > 10
        and results.accuracy([None]).value > 90
        and results.accuracy([10]).value > 80
    )


def test_noise_music_and_other_speech_give_no_words(english):
    sounds = [0.05 * torch.randn(32000), melody(16000), torch.zeros(9000), CLIPS[0].waveform]
    model = english.with_grammar(grammar="public <c> = (open | close) the (garage | window);")
    assert model.transcribe(*pa.data.pad_batch(sounds)) == [[]] * 4
    (forced,) = model.replaced(reject=False).recognize(CLIPS[0].waveform)
    (right,) = english.with_grammar(DIGITS).recognize(CLIPS[0].waveform)
    assert len(forced) == 3 and min(w.confidence for w in right) > max(w.confidence for w in forced)


def test_a_word_needs_a_pronunciation_which_is_guessed_or_given(english):
    with pytest.raises(ValueError, match="no pronunciation of 'шесть'"):
        english.with_grammar(["шесть"])
    guessing = english.with_grammar(["eight", "Sikks", "0", "three", "five"])
    assert guessing.guessed["sikks"][0] == "S IH K S" and list(guessing.guessed) == ["sikks"]
    (words,) = guessing.recognize(CLIPS[2].waveform)
    assert [(w.word, w.text) for w in words[1:3]] == [("sikks", "Sikks"), ("0", "0")]
    with pytest.raises(ValueError, match="'Q' is none of the phones"):
        english.with_grammar(["siqqs"], pronunciations={"siqqs": "S IH Q"})
    with pytest.raises(ValueError, match="give words or a grammar"):
        english.transcribe(CLIPS[2].waveform)
    model = english.with_grammar(
        ["eight", "siqqs", "zero", "three", "five"], pronunciations={"Siqqs": "s ih1 k s"}
    )
    assert model.transcribe(CLIPS[2].waveform)[0][1] == "siqqs"


def test_a_large_grammar_is_searched_with_a_beam_to_the_same_words(english):
    long_words = [word for word in english.words if len(word) > 9 and word.isalpha()]
    model = english.with_grammar([*DIGITS, *random.Random(0).sample(long_words, 300)])
    assert model.graph is model.graph and model.graph.states.shape[1] > 5000
    assert model.transcribe(CLIPS[2].waveform) == [list(CLIPS[2].words)]


@torch.no_grad()
def test_the_gaussians_score_only_the_states_that_the_network_finds_likely(english):
    model = english.with_grammar(DIGITS)
    out = model.frontend(pa.mix(CLIPS[2].waveform, torch.randn(50000), 5, 16000)[None])
    used = model.graph.uses(model.hmm.n_states)
    exact, spared = model.scores(out), model.scores(out, used)
    same = torch.isclose(exact, spared, atol=1e-4)[..., used[0, 0]]
    assert same.gather(-1, exact[..., used[0, 0]].argmax(-1, True)).float().mean() > 0.99
    assert same.float().mean() < 0.3
    paths = [model.hmm.best_path(scores, out.lengths, model.graph)[1] for scores in (exact, spared)]
    assert (paths[0] == paths[1]).float().mean() > 0.9


def test_the_commands(pitchasr, tmp_path):
    corpus, first = write_corpus(tmp_path / "in", CLIPS, 16000), CLIPS[0]
    said = pitchasr("recognize", corpus, "--words", ",".join(DIGITS))[1].splitlines()
    assert said[0].split()[1:] == list(first.words)
    for format in "textgrid", "json", "ctm":
        assert pitchasr("align", corpus, "--format", format, "--out", tmp_path / format)[0] == 0
    grid = textgrid.openTextgrid(str(tmp_path / f"textgrid/{first.id}.TextGrid"), False)
    words = json.loads((tmp_path / f"json/{first.id}.json").read_text())["words"]
    assert [(e.label, round(e.start, 3)) for e in grid.getTier("words")] == [
        (w["word"], w["start"]) for w in words
    ]
    phones = (tmp_path / f"ctm/phones/{first.id}.ctm").read_text().split()[4::5]
    assert phones == [entry.label for entry in grid.getTier("phones")] and phones[:2] == ["T", "UW"]
