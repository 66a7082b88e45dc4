"""Typed text to spoken words, and spelling to phones."""

import math
import random
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torchaudio.functional import rnnt_loss

import torch_pitchasr as pa
from torch_pitchasr.dsp.packaged import ASSETS
from torch_pitchasr.search.grammar import word_chain
from torch_pitchasr.search.spoken import spoken_network
from torch_pitchasr.text import short_forms
from torch_pitchasr.text.lexicon import Lexicon
from torch_pitchasr.text.tokens import tokenize
from torch_pitchasr.text.transducer import Transducer, beam_search
from torch_pitchasr.text.vocabulary import ANY_SPEECH, Vocabulary
from torch_pitchasr.training.pronunciations import held_out, pronunciation_errors


@pytest.fixture(scope="module")
def vocabulary():
    return pa.Recognizer.english().hmm.vocabulary


def network_of(text, vocabulary):
    tokens = tokenize(text)
    chain = word_chain([token.word for token in tokens])
    typed = [arc._replace(text=token.text) for arc, token in zip(chain, tokens, strict=False)]
    return spoken_network(typed or chain, vocabulary)


def allows(network, words, state=0):
    return (state == 1 and not words) or any(
        allows(network, words[bool(arc.said) :], arc.target)
        for arc in network
        if arc.source == state and (not arc.said or words[:1] == [arc.said])
    )


SAID = {
    "25": "twenty five",
    "105": "one hundred five; a hundred and five; one oh five; one zero five",
    "1,200,000": "one million two hundred thousand",
    "3.14 -7 .5": "three point one four minus seven point five",
    "the 21st and 103rd": "the twenty first and one hundred and third",
    "in 1905": "in nineteen oh five; in nineteen hundred and five",
    "2019": "twenty nineteen; two thousand and nineteen",
    "the 1960s and '80s": "the nineteen sixties and eighties",
    "1914\u20131918": "nineteen fourteen to nineteen eighteen",
    "555-0199": "five five five oh one nine nine",
    "7:05pm": "seven oh five p m; five past seven p m",
    "9:00 a.m.": "nine a m; nine o'clock a m",
    "23:45": "twenty three forty five; quarter to twelve",
    "June 3, 2001": "june third two thousand one; june the third two thousand and one",
    "3 June": "the third of june",
    "12/25/2020": "december twenty fifth twenty twenty",
    "$1": "one dollar; a dollar",
    "$4.99": "four dollars and ninety nine cents; four ninety nine",
    "£0.50": "fifty pence",
    "€3 million, $2bn": "three million euros two billion dollars",
    "5 kg, 1 ft, 60mph": "five kilograms one foot sixty miles an hour",
    "20°C or 7%": "twenty degrees celsius or seven percent",
    "2½ or 3/4": "two and a half or three quarters",
    "R&D + me@home.org": "r and d plus me at home dot org",
    "Dr. & Mrs. Li, St. Ives St.": "doctor and missus li saint ives street",
    "No. 9, etc.": "number nine et cetera",
    "J. K. Smith of the U.N.": "j k smith of the u n",
    "the WHO": "the w h o; the who",
    "Henry VIII, Part I": "henry the eighth part one",
    "wait—no...well--yes": "wait no well yes",
    "\u2018don\u2019t\u2019 “go”": "don't go",
    "a well-fed (old) dog": "a well fed old dog",
    "\uff12\uff15": "twenty five",
    "so [door slams] <noise> ♪": f"so {ANY_SPEECH} {ANY_SPEECH} {ANY_SPEECH}",
    "he (laughs)": f"he laughs; he {ANY_SPEECH}",
}


@pytest.mark.parametrize("typed", SAID)
def test_what_is_typed_may_be_said_as_people_say_it(vocabulary, typed):
    network = network_of(typed, vocabulary)
    for said in map(str.split, SAID[typed].split(";")):
        assert allows(network, said), said
        assert not allows(network, [*said[:-1], "banana"])


@pytest.mark.parametrize(
    ("typed", "said"),
    [("no", "number"), ("IT IS SO", "i t is so"), ("in", "inch"), ("1 kg", "one kilograms")],
)
def test_an_ordinary_word_gets_no_other_reading(vocabulary, typed, said):
    assert not allows(network_of(typed, vocabulary), said.split())


def test_every_expansion_is_in_the_dictionary(vocabulary):
    tables = short_forms.ABBREVIATIONS, short_forms.WITH_A_FULL_STOP
    typed = [f"{short}. x" for table in tables for short in table]
    typed += [f"a{sign}b" for sign in short_forms.SIGNS]
    typed += [f"{count} {unit}" for unit in short_forms.UNITS for count in (1, 2)]
    typed += [f"{sign}2.01 {sign}1.02" for sign in short_forms.CURRENCIES]
    typed += [f"{n} {n}th 1/{n} 3/{n}" for n in (*range(2, 101), 999)]
    for text in typed:
        said = {arc.said for arc in network_of(text, vocabulary)} - {""}
        assert ANY_SPEECH not in said and said - {"a", "b", "x", "one", "two", "no"}, text


def test_tokens_keep_their_text_and_their_place():
    text = " “Well—I\u00ad'm  here,” - she\u00a0said [clears throat]. <s> & ***"
    tokens = tokenize(text)
    assert [t.word for t in tokens] == [
        "well",
        "i'm",
        "here",
        "she",
        "said",
        "[clears throat]",
        "&",
    ]
    assert [t.text for t in tokens[:3]] == ["“Well—", "I\u00ad'm", "here,”"]
    assert all(text[t.offset :].startswith(t.text) for t in tokens)


@given(st.text("aIVsxé'.,-:/$%0123459½²٣ —[]()<>*\n", max_size=24) | st.text(max_size=12))
@settings(max_examples=400, deadline=None)
def test_any_text_gives_a_network_with_a_path_through_each_token(vocabulary, text):
    network, state, firsts = network_of(text, vocabulary), 0, 0
    while state != 1:
        arc = next(arc for arc in network if arc.source == state)
        state, firsts = arc.target, firsts + (arc.word is not None and not arc.continues)
    assert firsts == len(tokenize(text))


def test_accents_and_possessives_follow_from_the_lexicon(vocabulary):
    own = Vocabulary(
        Lexicon({"zoe": "Z OW IY", "bock": "B AA K", "liz": "L IH Z"}), vocabulary.pronouncer
    )
    assert [own.listed(word) for word in ("zoë's", "bock's", "liz's")] == [
        ["Z OW IY Z"],
        ["B AA K S"],
        ["L IH Z IH Z"],
    ]


def test_the_beam_search_finds_the_likeliest_phones_and_their_probability():
    network, letters = Transducer(3, 2).eval(), torch.tensor([[0, 2], [1, 1]])
    with torch.no_grad():
        network.project.bias[0] += 2
    outputs, scores = beam_search(network, letters, 200)
    for word, rows, found in zip(letters, outputs, scores, strict=True):
        totals = {}
        for phones in (row for size in range(1, 5) for row in product((1, 2), repeat=size)):
            target, sizes = torch.tensor([phones]), torch.tensor([[2], [len(phones)]]).int()
            totals[phones] = -rnnt_loss(network(word[None], target), target.int(), *sizes, 0).item()
        best = [(tuple(r[r > 0].tolist()), s) for r, s in zip(rows, found, strict=True) if r.any()]
        assert [phones for phones, _ in best[:5]] == sorted(totals, key=totals.get)[::-1][:5]
        assert all(math.isclose(score, totals[phones], abs_tol=1e-4) for phones, score in best[:5])


def test_the_packaged_pronouncer_guesses_alike_alone_and_in_a_batch(vocabulary):
    guess, words = vocabulary.pronouncer, ["blorf", "Snurt", "grün", "x" * 65, "日本", "--", "b2b"]
    together = guess(words)
    assert together == {word: guess([word])[word] for word in words[:3]}
    assert (together["blorf"][0], together["Snurt"][0]) == ("B L AO R F", "S N ER T")
    assert (ASSETS / "pronouncer.safetensors").stat().st_size < 3e6


def test_related_spellings_are_held_out_together(vocabulary):
    taught, test = held_out(vocabulary.lexicon, 10)
    assert 0.09 < len(test) / (len(test) + len(taught)) < 0.11
    for word in filter(str.isalpha, test):
        assert len(word) < 3 or not any(word + end in taught for end in ("s", "'s", "ed", "ing"))


def toy_lexicon(count):
    """A language whose ``c`` depends on the next letter, and whose ``x`` is two phones."""
    draw, sounds = (
        random.Random(0),
        {"ci": "tʃ i", "ca": "k a", "xö": "k s ø", "ha": "a", "mi": "m i"},
    )
    rows = (draw.choices(list(sounds), k=draw.randint(2, 5)) for _ in range(count))
    return {"".join(row): " ".join(map(sounds.get, row)) for row in rows}


@pytest.mark.slow
def test_a_pronouncer_is_trained_for_another_language(pitchasr, tmp_path):
    entries = list(toy_lexicon(500).items())
    lexicon, model = tmp_path / "toy.dict", tmp_path / "toy.safetensors"
    lexicon.write_text("".join(f"{word}\t{phones}\n" for word, phones in entries[30:]), "utf-8")
    assert pitchasr("train-pronouncer", lexicon, "--out", model, "--passes", 6)[0] == 0
    assert pronunciation_errors(pa.load(model), Lexicon(dict(entries[:30]))).words < 10
    status, printed, messages = pitchasr(
        "pronounce", "Cixöha", "25", "--model", model, "--variants", 1
    )
    assert (status, printed) == (1, "cixöha tʃ i k s ø a\n") and "'25'" in messages
    assert Vocabulary(Lexicon(dict(entries)), pa.load(model)).readings("25") == []
    with pytest.raises(ValueError, match="lacks the pronouncer's phone"):
        pa.Recognizer.english(pronunciations=model)


def test_a_recogniser_keeps_its_own_pronouncer_in_its_file(vocabulary, tmp_path):
    pa.save(vocabulary.pronouncer, tmp_path / "own.safetensors")
    own = pa.load(tmp_path / "own.safetensors")
    own.phones.reverse()
    model = pa.Recognizer.english(["blorf"], pronunciations=own)
    model.save(tmp_path / "model.safetensors")
    assert pa.load(tmp_path / "model.safetensors").guessed == model.guessed
    assert model.guessed != pa.Recognizer.english(["blorf"]).guessed
