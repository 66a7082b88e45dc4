"""Commands among other talk, with their slots."""

import dataclasses
import json
from itertools import chain

import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad

import torch_pitchasr as pa
from tests.signals import command, melody, scene, spoken
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.passages import PassageScorer
from torch_pitchasr.search.grammar import spelling_out
from torch_pitchasr.search.jsgf import parse_jsgf
from torch_pitchasr.search.ranges import number_said
from torch_pitchasr.text.numbers import spelled

CLIPS, HOME = spoken(16000), ASSETS / "home.jsgf"
SLOTS = {"action": "turn on", "room": "kitchen", "thing": "lights"}


@pytest.fixture(scope="module")
def home():
    return pa.Recognizer.english(grammar=HOME)


@pytest.mark.parametrize("repeats", [1, 8])
def test_each_command_is_found_and_nothing_else(home, repeats):
    waveform, starts = scene(
        [CLIPS[0].waveform, command(), melody(16000), 0.1 * command()] * repeats
    )
    (phrases,) = home.phrases(waveform)
    assert [(p.rule, p.slots) for p in phrases] == [("command", SLOTS)] * 2 * repeats
    assert [p.start for p in phrases] == pytest.approx([s + 0.5 for s in starts[1::2]], abs=0.15)
    assert home.recognize(waveform)[0] == [word for phrase in phrases for word in phrase.words]


def test_an_item_gives_the_same_alone_and_beside_a_long_one(home):
    items = [command(), scene([command()] * 5)[0], torch.zeros(20 * 16000)]
    found = home.phrases(*pa.data.pad_batch(items))
    assert list(map(len, found)) == [1, 5, 0]
    assert found[0][0].words == home.phrases(command())[0][0].words


@pytest.mark.parametrize("frames", [700, 10_000])
def test_stretches_give_the_same_in_the_batches_of_a_gpu(home, monkeypatch, frames):
    items = [scene([command(), CLIPS[0].waveform] * n, 0.7 * n)[0] for n in (3, 1, 2)]
    one_by_one = home.phrases(*pa.data.pad_batch(items))
    monkeypatch.setattr(PassageScorer, "_frames_at_once", lambda *_: frames)
    batched = home.phrases(*pa.data.pad_batch(items))
    assert list(map(len, batched)) == [3, 1, 2]
    for one, other in zip(chain(*one_by_one), chain(*batched), strict=True):
        assert one.words == other.words
        assert one.confidence == pytest.approx(other.confidence, abs=1e-3)


def test_commands_in_one_breath_stay_two_and_a_pause_does_not_cut_one(home):
    (words,) = home.recognize(command())
    first, middle, last = (
        round(16000 * t) for t in (words[0].start, words[3].start, words[-1].end)
    )
    twice = pad(command()[first - 800 : last + 800].repeat(2), (8000, 8000))
    assert [phrase.slots for phrase in home.phrases(twice)[0]] == [SLOTS] * 2
    halting = scene([command()[:middle], command()[middle:], torch.zeros(20 * 16000)], 1.0)[0]
    assert [phrase.slots for phrase in home.phrases(halting)[0]] == [SLOTS]


def in_talk():
    """The command with digits right before and after it."""
    ends = [clip.waveform[6000:-9000] for clip in CLIPS[::2]]
    return pad(torch.cat([ends[0], command()[7000:38000], ends[1]]), (8000, 8000))


def test_a_phrase_inside_talk_is_found_only_by_spotting(home):
    assert home.phrases(in_talk()) == [[]]
    spotting = pa.Recognizer.english(["Kitchen lights", "hey computer"], spot=True)
    (phrase,) = spotting.phrases(in_talk())[0]
    assert phrase.text == "kitchen lights" and phrase.words[0].text == "Kitchen"
    long = scene([in_talk(), CLIPS[1].waveform] * 3, 0.2)[0]
    assert [phrase.text for phrase in spotting.phrases(long)[0]] == ["kitchen lights"] * 3
    with pytest.raises(ValueError, match="say what to spot"):
        pa.Recognizer.english(spot=True)


def test_garbage_takes_any_speech_but_not_silence():
    grammar = "public <c> = please <GARBAGE> {what} lights; public <d> = <GARBAGE> <GARBAGE> oven;"
    (phrase,) = pa.Recognizer.english(grammar=grammar).phrases(command())[0]
    assert (phrase.rule, phrase.text) == ("c", "please <GARBAGE> lights")
    assert phrase.words[1][1:] == pytest.approx((0.85, 1.82), abs=0.1)
    after = pa.Recognizer.english(
        grammar="public <c> = please turn on the kitchen lights <GARBAGE>;"
    )
    assert after.phrases(command()) == [[]]


def test_alternatives_are_other_readings_that_are_less_likely(home):
    (phrase,) = home.phrases(command(), n_best=4)[0]
    assert len({phrase.text, *(other.text for other in phrase.alternatives)}) == 4
    assert all(other.confidence < phrase.confidence for other in phrase.alternatives)
    assert any(other.slots != SLOTS for other in phrase.alternatives)
    assert home.phrases(command(), n_best=1)[0] == [dataclasses.replace(phrase, alternatives=())]


def test_one_threshold_decides_and_leaves_the_model_it_came_from(home):
    (phrase,) = home.phrases(command())[0]
    lenient, strict = (home.with_grammar(threshold=phrase.confidence + d) for d in (-1e-5, 1e-5))
    assert lenient.phrases(command())[0] and not strict.phrases(command())[0]
    assert home.phrases(command())[0]


def test_a_tag_without_a_word_stays_with_its_own_phrase():
    grammar = "public <c> = <NULL> {first} please turn on the kitchen lights <NULL> {last};"
    phrases = pa.Recognizer.english(grammar=grammar).phrases(scene([command()] * 2)[0])[0]
    assert [phrase.slots for phrase in phrases] == [{"first": "please", "last": "lights"}] * 2


BOUNDS = (
    st.integers(-1200, 1200) | st.integers(0, 10**9 - 1) | st.sampled_from([99, 100, 1000, 1999])
)


@given(BOUNDS, BOUNDS, BOUNDS, st.sampled_from(["cardinal", "cardinal-verbose"]))
@settings(max_examples=150, deadline=None)
def test_a_range_allows_just_its_numbers(first, second, other, rules):
    low, high = sorted([first, second])
    network = parse_jsgf(f"public <n> = {low}..{high};")
    assert len(network) < 3000
    for number in other, low - 1, low, (low + high) // 2, high, high + 1:
        words = spelled(number, rules).split()
        assert bool(spelling_out(network, words)) == (low <= number <= high)
        assert number_said(words) == number


def test_a_number_from_a_range_is_a_number_also_in_a_saved_model(tmp_path):
    grammar = "public <c> = 0..100 {a} 9 (0..20 {b})+;"
    pa.Recognizer.english(grammar=grammar).save(tmp_path / "model")
    (phrase,) = pa.load(tmp_path / "model").phrases(CLIPS[0].waveform)[0]
    assert phrase.slots == {"a": 2, "b": "5 1 7 6"} and phrase.text == "2 9 5 1 7 6"
    with pytest.raises(ValueError, match="line 1: a range runs upwards"):
        pa.Recognizer.english(grammar="public <c> = 9..1;")


def test_the_command_writes_the_phrases_of_a_long_file(pitchasr, tmp_path):
    waveform, starts = scene([command()] * 24)
    soundfile.write(tmp_path / "long.wav", waveform.numpy(), 16000)
    printed = pitchasr("recognize", tmp_path / "long.wav", "--grammar", HOME, "--format", "jsonl")[
        1
    ]
    record = json.loads(printed)
    assert len(record["words"]) == 144 and [p["slots"] for p in record["phrases"]] == [SLOTS] * 24
    assert record["phrases"][-1]["start"] == pytest.approx(starts[-1] + 0.5, abs=0.15)
    assert len(record["phrases"][0]["alternatives"]) == 2


@pytest.mark.parametrize("reject", [True, False])
def test_a_phrase_that_ends_in_a_loop_is_not_cut_into_several(reject):
    grammar = "public <c> = 0..9 {a} 0..9 {b} (0..9 {c})+;"
    (phrases,) = pa.Recognizer.english(grammar=grammar, reject=reject).phrases(CLIPS[0].waveform)
    assert [phrase.slots for phrase in phrases] == [{"a": 2, "b": 9, "c": "5 1 7 6"}]


def test_without_rejection_two_commands_are_still_two(home):
    (phrases,) = home.replaced(reject=False).phrases(scene([command()] * 2, 0.1)[0])
    assert [phrase.slots for phrase in phrases] == [SLOTS] * 2
