import numpy as np
import pytest
import torch

from tests.signals import tone_words, vowel
from torch_pitchasr.data.mixing import active_power
from torch_pitchasr.evaluation import quality_scores
from torch_pitchasr.evaluation.protocol import mixtures
from torch_pitchasr.evaluation.results import Condition, Results, error_counts


def results(errors):
    counts = np.zeros((len(errors), 4), int)
    counts[:, 0], counts[:, 1] = 10, errors
    conditions = {
        Condition("a", 5.0): counts,
        Condition("a", -5.0): counts * [1, 0, 0, 0] + [0, 0, 10, 0],
    }
    return Results([f"s{i}" for i in range(len(errors))], conditions)


def test_errors_are_counted_by_kind():
    assert error_counts(["a", "b", "c"], ["a", "x", "c", "d"]) == (3, 1, 0, 1)
    assert error_counts(["a", "b"], []) == (2, 0, 2, 0)
    assert error_counts([], ["a"]) == (0, 0, 0, 1)


def test_the_interval_matches_the_standard_error_between_speakers(tmp_path):
    errors = np.random.default_rng(0).integers(0, 6, 100)
    results(errors).save(tmp_path / "results.json")
    value, low, high = Results.load(tmp_path / "results.json").accuracy()
    assert value == pytest.approx(100 - 10 * errors.mean())
    assert high - low == pytest.approx(2 * 1.96 * errors.std(), rel=0.1)


def test_paired_resamples_cancel_the_speakers():
    errors = np.random.default_rng(0).integers(0, 6, 20)
    assert results(errors).gain_over(results(errors + 1)) == pytest.approx((10, 10, 10))


@pytest.mark.parametrize("change", [0, 12])
def test_mixtures_have_their_snr_whatever_else_is_in_the_batch(change):
    clips, noises = tone_words(5), {"white": torch.randn(30000)}
    (clean, noisy), (_, alone) = (
        mixtures(c, noises, [5], 8000, level_change=change) for c in (clips, clips[2:3])
    )
    assert not clean.noise.any()
    noise = noisy.noise[[c.id for c in noisy.clips].index("u2"), : alone.lengths[0]]
    assert noise.equal(alone.noise[0])
    assert 10 * np.log10(
        active_power(clips[2].waveform, 8000) / noise.square().mean().item()
    ) == pytest.approx(5, abs=1e-3)
    assert abs(20 * (noise[:1500].std() / noise[-1500:].std()).log10()) == pytest.approx(
        change, abs=1
    )


def test_pesq_scores_more_stretches_of_speech_than_its_code_has_room_for():
    speech = torch.cat([vowel(8000, 0.5, 100 + n, noise=0) for n in range(70)])
    scores = [
        quality_scores(speech, speech + hiss * torch.randn_like(speech), 8000)
        for hiss in (1e-4, 0.03)
    ]
    assert 4.6 > scores[0]["pesq_nb"] > scores[1]["pesq_nb"] + 1
