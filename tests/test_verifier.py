"""The network that says whether a phrase was said."""

import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_pitchasr as pa
from recipes.english.readings import Reading
from recipes.english.thresholds import best_threshold
from recipes.english.verification import collated, losses
from tests.signals import command
from tests.test_phrases import HOME
from torch_pitchasr.search.graphs import ANY_UNIT
from torch_pitchasr.search.paths import Span, Spoken
from torch_pitchasr.search.verifier import GAP, Verifier, tokens_of

UNITS = 6


def said(draw, is_right):
    """Words of three units each. If they are not right, one unit was another."""
    units = [draw.randrange(UNITS) for _ in range(3 * draw.randint(1, 6))]
    spans = [Span(unit, 4 + 5 * n, 9 + 5 * n) for n, unit in enumerate(units)]
    words = [Spoken("w", (), spans[n : n + 3]) for n in range(0, len(spans), 3)]
    slip = None if is_right else draw.randrange(len(units))
    heard = [(unit + (n == slip)) % UNITS for n, unit in enumerate(units)]
    best = np.pad(np.repeat(heard, 5), 4, constant_values=UNITS)
    noise = np.random.default_rng(draw.getrandbits(32)).normal(size=(len(best), UNITS + 1))
    posteriors = torch.tensor(4 * np.eye(UNITS + 1)[best] + noise).float().softmax(-1).numpy()
    return words, posteriors, [is_right, *(is_right or slip // 3 != n for n in range(len(words)))]


def batch_of(draw, size):
    made = (said(draw, draw.random() < 0.5) for _ in range(size))
    return [Reading("", tokens_of(w, p, False), torch.tensor(r).float()) for w, p, r in made]


def test_the_tokens_are_the_units_and_the_gaps_around_the_words():
    posteriors = np.random.default_rng(0).dirichlet(np.ones(UNITS + 1), 120).astype(np.float32)
    spans = [Span(2, 50, 53), Span(0, 53, 60)], [Span(ANY_UNIT, 62, 70)], [Span(2, 70, 71)]
    cues, units, words = tokens_of([Spoken("w", (), own) for own in spans], posteriors, False)
    assert (units.tolist(), words.tolist()) == ([6, 2, 0, 6, 2, 6], [GAP, 0, 0, GAP, 2, GAP])
    posteriors[62:70] = np.eye(UNITS + 1)[-1]
    edges = 15, 50, 53, 60, 70, 71, 106
    for row, unit, start, end in zip(cues, units, edges, edges[1:], strict=False):
        own = torch.from_numpy(posteriors[start:end])
        assert_close(row[: UNITS + 1], own.mean(0).sqrt())
        assert_close(row[UNITS + 1], -(own[:, unit] + 1e-5).log().mean() / 4)


def test_it_learns_to_see_one_wrong_unit_in_phrases_of_any_length():
    torch.manual_seed(0)
    verifier, draw = Verifier(UNITS), random.Random(0)
    optimizer = torch.optim.Adam(verifier.network.parameters(), 3e-3)
    for _ in range(150):
        optimizer.zero_grad()
        sum(losses(verifier.network, collated(batch_of(draw, 16))).values()).backward()
        optimizer.step()
    for number in range(20):
        words, posteriors, wanted = said(draw, number % 2 == 0)
        judged, confidence = verifier(words, posteriors, False)
        assert [c > 0.5 for c in (confidence, *(word.confidence for word in judged))] == wanted


def test_padding_changes_nothing():
    network, readings = Verifier(UNITS).network, batch_of(random.Random(1), 6)
    for reading, odds in zip(readings, network(collated(readings)[0]), strict=True):
        (alone,) = network(collated([reading])[0])
        assert_close(odds[: len(alone)], alone)


def test_a_recogniser_judges_by_its_own_and_keeps_it_in_its_file(tmp_path):
    model = pa.Recognizer.english(grammar=HOME, threshold=0.0)
    model.hmm.verifier = Verifier(len(model.hmm.units))
    model.hmm.verifier.network.calibration[0] = torch.tensor([[0.0, 1.0], [0.0, -1.0]])
    model.save(tmp_path / "model")
    (phrase,) = pa.load(tmp_path / "model").phrases(command())[0]
    assert phrase.confidence == pytest.approx(0.731, abs=1e-3)
    assert [word.confidence for word in phrase.words] == pytest.approx([0.269] * 6, abs=1e-3)


def test_the_threshold_has_the_least_cost_of_any():
    right, wrong = np.random.default_rng(0).normal([[1], [0]], size=(2, 50))
    costs = {t: 3 * (right < t).mean() + (wrong >= t).mean() for t in [*right, *wrong]}
    cost, threshold = best_threshold(right, wrong)
    assert cost == pytest.approx(min(costs.values())) == costs[threshold]
