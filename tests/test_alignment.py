"""Transcripts as people type them, right and wrong."""

import random
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot, pad

import torch_pitchasr as pa
from tests.signals import command, spoken
from torch_pitchasr.search import alignment
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.transcripts import transcript_network
from torch_pitchasr.text.tokens import tokenize

CLIPS = spoken(16000)
UNSAID = "the weather in the mountains changes very quickly"


@pytest.fixture(scope="module")
def english():
    return pa.Recognizer.english()


def times(words):
    return np.array([word[1:] for word in words])


def test_alignment_agrees_with_the_digit_model_and_holds_in_noise(english):
    clip = CLIPS[2]
    (clean,) = english.align(clip.waveform, ["Eight, six - zero три FIVE."])
    (noisy,) = english.align(pa.mix(clip.waveform, torch.randn(50000), 5, 16000), [clip.words])
    (other,) = pa.Recognizer.load().recognize(clip.waveform, sample_rate=16000)
    for words in noisy, other:
        assert np.median(np.abs(times(words) - times(clean))) < 0.045
    assert " ".join(phone.phone for word in clean[1::2] for phone in word.phones) == "S IH K S spn"
    assert [word.text for word in clean] == ["Eight,", "six", "zero", "три", "FIVE."]
    for exact in True, False:
        with pytest.raises(ValueError, match="too short for the 90 words"):
            english.align(clip.waveform, ["seventeen " * 90], exact=exact)


@pytest.mark.parametrize("model", [pa.Recognizer.english, pa.Recognizer.load])
def test_numerals_get_the_times_of_their_words(model):
    texts = ["two nine five one seven six", "2 9 5 1 7 6", "295-176", "two—nine 51 seven…six"]
    spelled, digits, (code,), mixed = model().align(
        CLIPS[0].waveform.repeat(4, 1), texts, None, 16000
    )
    expected = times(spelled)
    assert times(digits) == pytest.approx(expected) and [w.word for w in digits] == list("295176")
    assert code[1:] == pytest.approx((expected[0, 0], expected[-1, 1])) and code.text == "295-176"
    assert mixed[2][1:] == pytest.approx((expected[2, 0], expected[3, 1]))
    assert [word.word for word in mixed] == ["two", "nine", "51", "seven", "six"]


def test_the_audio_chooses_the_reading(english):
    (words,) = english.align(CLIPS[2].waveform, ["8 6 0 35"])
    assert " ".join(phone.phone for phone in words[3].phones) == "TH R IY F AY V"
    assert words[2].phones[0].phone == "Z"


def test_notes_and_unreadable_words_take_any_speech_and_share_it(english):
    texts = [
        CLIPS[0].words,
        "two [a long laugh] five one seven six",
        "two девять пять один семь six",
    ]
    spelled, noted, foreign = english.align(CLIPS[0].waveform.repeat(3, 1), texts)
    assert [p.phone for p in noted[1].phones] == ["spn"] and noted[1].text == "[a long laugh]"
    assert times(noted) == pytest.approx(times(spelled), abs=0.06)
    assert times(foreign) == pytest.approx(times(spelled), abs=0.16)


def test_unspoken_text_is_marked_and_untranscribed_speech_is_left_out(english, caplog):
    parts = CLIPS[0].waveform, command(), CLIPS[2].waveform
    first, last = " ".join(CLIPS[0].words), " ".join(CLIPS[2].words)
    right = f"{first} please turn on the kitchen lights {last}"
    texts = [right, f"{UNSAID} {right}", f"{right} {UNSAID}", f"{first} {last}", UNSAID, ""]
    whole, before, after, omitted, wrong, empty = english.align(
        torch.cat(parts).repeat(6, 1), texts
    )
    assert whole.score > 0.8 and not whole.untranscribed and not whole.complaint
    for words, said in (before, before[8:]), (after, after[:-8]):
        assert [word for word in words if word.spoken] == said == whole
        assert all(w.start == w.end and not w.phones for w in words if not w.spoken)
    assert times(omitted) == pytest.approx(times(whole[:6] + whole[12:]), abs=0.03)
    assert np.array(omitted.untranscribed) == pytest.approx(
        np.array([[whole[6].start, whole[11].end]]), abs=0.25
    )
    assert wrong.score < 0.1 < 0.5 < omitted.score < whole.score and empty.score == 0
    assert "item 4: its transcript fits badly" in caplog.text and "item 0" not in caplog.text
    assert all(word.spoken for word in english.align(command(), [UNSAID], exact=True)[0])


@pytest.mark.parametrize("size", range(9))
def test_any_stretch_of_text_can_be_skipped_in_exactly_one_way(english, size):
    network = transcript_network(tokenize("a " * size), english.hmm.vocabulary, exact=False)

    def paths(state, said, weight):
        yield from [(said, weight)] * (state == 1)
        for arc in (a for a in network if a.source == state != a.target):
            yield from paths(arc.target, said + (arc.place,) * bool(arc.word), weight + arc.weight)

    found = list(paths(0, (), 0.0))
    assert len(found) == len(dict(found)) == 2**size
    for said, weight in found:
        gaps = [b - a - 1 for a, b in pairwise([-1, *said, size]) if b - a > 1]
        assert weight == pytest.approx(-sum(40 + 0.2 * gap for gap in gaps))


@pytest.mark.parametrize("exact", [False, True])
def test_a_long_recording_is_aligned_in_windows(english, monkeypatch, exact):
    parts = [pad(clip.waveform, (0, 90000 * (clip is CLIPS[1]))) for clip in CLIPS * 2]
    waveform, words = torch.cat(parts), [word for clip in CLIPS * 2 for word in clip.words]
    (whole,) = english.align(waveform, [words])
    monkeypatch.setattr(alignment, "WINDOW_SECONDS", 6)
    monkeypatch.setattr(alignment, "_TRUSTED_SECONDS", 4)
    (pieced,) = english.align(waveform, [words], exact=exact)
    assert times(pieced) == pytest.approx(times(whole), abs=0.011)
    assert all(earlier.end <= later.start for earlier, later in pairwise(pieced))


def as_scores(hmm, words):
    """Each state lasts three frames, and one frame in ten is taken for another state."""
    spell, states, starts = hmm.speller(), [], []
    for number, word in enumerate(words):
        states += [0, 1, 2] * 10 * (number % 9 == 0)
        starts.append(len(states))
        states += [state for _, own in spell(word)[0] for state in own for _ in range(3)]
    heard = torch.tensor(states).where(
        torch.rand(len(states)) > 0.1, torch.randint(3, 700, (len(states),))
    )
    scores = 12.0 * one_hot(heard, hmm.n_states)[None]
    return Frames(
        scores, hmm.decoder.posteriors(scores, hmm.topology, 1.0), torch.tensor([len(states)])
    ), starts


@pytest.mark.parametrize(
    ("added_at", "added", "omitted"),
    [(0, 700, 0), (200, 100, 0), (200, 5000, 0), (400, 900, 0), (150, 0, 150), (100, 600, 200)],
)
def test_long_faults_cost_only_their_own_words_and_no_more_windows(
    english, added_at, added, omitted
):
    draw, hmm = random.Random(0), english.hmm
    listed = [word for word in hmm.lexicon if word.isalpha() and 4 < len(word) < 8]
    said, unsaid = draw.sample(listed, 400), draw.sample(listed, added)
    frames, starts = as_scores(hmm, said)
    text = said[:added_at] + unsaid + said[added_at + omitted :]
    expected = starts[:added_at] + [None] * added + starts[added_at + omitted :]
    windows = []

    class Counting(alignment.Aligner):
        def _paths(self, *arguments):
            windows.append(1)
            return super()._paths(*arguments)

    blocks = (frames.between(start, start + 3000) for start in range(0, frames.lengths, 3000))
    placed = Counting(hmm, 100, exact=False).in_windows(blocks, tokenize(text))
    found = {word.arc.place: word.frames[0] for word in placed.words}
    assert found.keys() == {place for place, start in enumerate(expected) if start is not None}
    assert max(abs(start - expected[place]) for place, start in found.items()) <= 4
    assert len(windows) <= 2 * frames.lengths / 3000 + 3
