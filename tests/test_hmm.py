import numpy as np
import pytest
import torch
from hmmlearn.hmm import GMMHMM
from torch.testing import assert_close

import torch_pitchasr as pa
from torch_pitchasr.hmm import reestimation
from torch_pitchasr.hmm.compensation import combine_with_noise
from torch_pitchasr.hmm.model import HMM, Segment, Stream
from torch_pitchasr.hmm.pruning import pruned_scores
from torch_pitchasr.hmm.topology import whole_word_units


def random_hmm(streams=((4, 3),), **settings):
    hmm = HMM(whole_word_units({"a": 2, "b": 3}), [Stream(*s) for s in streams], **settings)
    for mixtures in hmm.stream_mixtures():
        mixtures.means.data.normal_()
        mixtures.log_variances.data.normal_(0, 0.3)
        mixtures.log_weights.data = torch.randn_like(mixtures.log_weights).log_softmax(-1)
    return hmm


def scores_for(states):
    return 50.0 * torch.nn.functional.one_hot(torch.tensor([states]), 8), torch.tensor(
        [len(states)]
    )


def test_the_pause_is_tied_to_the_middle_of_silence():
    silence, pause, *words = whole_word_units({"a": 16, "b": 16})
    assert pause.states == silence.states[1:2]
    assert [len(word.states) for word in words] == [16, 16]


@pytest.mark.parametrize(
    ("states", "segments"),
    [
        ([0, 1, 2, 3, 4, 4, 1, 5, 6, 7, 0, 2], [("a", 3, 6), ("b", 7, 10)]),
        ([3, 4, 3, 3, 4], [("a", 0, 2), ("a", 2, 5)]),
        ([0, 1, 1, 2], []),
    ],
)
def test_words_and_their_frames(states, segments):
    hmm, expected = random_hmm(), [[Segment(*segment) for segment in segments]]
    assert hmm.decode(*scores_for(states)) == expected
    assert (
        hmm.decode(*scores_for(states), hmm.transcript_graphs([[s[0] for s in segments]]))
        == expected
    )


def test_the_word_loop_is_the_sum_of_all_transcripts():
    hmm, lengths = random_hmm(word_penalty=0.7).double(), torch.tensor([6])
    scores = torch.randn(1, 6, 8, dtype=torch.float64)
    transcripts = ["", "a", "b", "aa", "ab", "ba", "bb", "aaa"]  # All that fit six frames.
    each = hmm.log_probability(
        scores.expand(8, -1, -1), lengths.expand(8), hmm.transcript_graphs(transcripts)
    )
    assert_close(each.logsumexp(0, True), hmm.log_probability(scores, lengths, hmm.word_loop()))


def test_decoding_agrees_with_hmmlearn():
    hmm, features = random_hmm().requires_grad_(False), torch.randn(1, 30, 4)
    (mixtures,), nodes = hmm.stream_mixtures(), hmm.n_states
    dense, start = torch.rand(nodes, nodes) * (torch.rand(nodes, nodes) < 0.6), torch.rand(nodes)
    peer = GMMHMM(nodes, n_mix=3)
    peer._check = lambda: None  # The weights do not sum to one.
    peer.n_features, peer.means_ = 4, mixtures.means.double().numpy()
    peer.startprob_, peer.transmat_ = start.double().numpy(), dense.double().numpy()
    peer.weights_, peer.covars_ = (
        p.exp().double().numpy() for p in (mixtures.log_weights, mixtures.log_variances)
    )
    chain, frames = pa.nn.ForwardBackward(dense.log(), start.log()), features[0].numpy()
    assert chain(hmm(features)).item() == pytest.approx(peer.score(frames), rel=1e-5)
    assert_close(
        chain.posteriors(hmm(features))[0], torch.tensor(peer.predict_proba(frames)).float()
    )
    _, states = pa.nn.Viterbi(dense.log(), start.log())(hmm(features))
    np.testing.assert_array_equal(states[0], peer.predict(frames))


@pytest.mark.parametrize("mask_kind", [None, "hard", "soft"])
@pytest.mark.parametrize("streams", [((4, 3),), ((2, 3, 1.0), (2, 2, 0.4))])
def test_em_never_lowers_the_likelihood(device, mask_kind, streams):
    hmm = random_hmm(streams, floor=-4.0).to(device)
    features = (torch.randn(4, 30, 4) + torch.linspace(-1, 2, 30)[:, None]).clamp_min(-4).to(device)
    lengths = torch.tensor([30, 22, 15, 28], device=device)
    graph = hmm.transcript_graphs(["ab", "b", "aa", "bab"])
    soft = torch.rand(4, 30, streams[0][0] // 2, device=device)
    mask, history = {None: None, "hard": soft.round(), "soft": soft}[mask_kind], []
    for _ in range(10):
        log_likelihoods, statistics = reestimation.expected_statistics(
            hmm, features, lengths, graph, mask
        )
        history.append(log_likelihoods.sum().item())
        reestimation.update(hmm, statistics, torch.full((4,), 0.05, device=device))
    assert min(np.diff(history)) > -1e-2
    assert history[-1] > history[0] + 20
    assert all(m.log_variances.exp().min() >= 0.05 - 1e-6 for m in hmm.stream_mixtures())


def test_one_update_gives_the_sample_moments_of_aligned_frames():
    hmm, features, states = (
        random_hmm(((4, 1),)),
        2 * torch.randn(1, 50, 4) + 3,
        torch.arange(50)[None] % 2,
    )
    _, statistics = reestimation.aligned_statistics(hmm, features, torch.tensor([50]), states)
    untouched = hmm.mixtures[0].means[2:].clone()
    reestimation.update(hmm, statistics, torch.zeros(4))
    assert_close(hmm.mixtures[0].means[1, 0], features[0, 1::2].mean(0))
    assert_close(
        hmm.mixtures[0].log_variances[1, 0].exp(),
        features[0, 1::2].var(0, correction=0),
        atol=1e-3,
        rtol=1e-3,
    )
    assert_close(hmm.mixtures[0].means[2:], untouched)


def test_splitting_keeps_the_total_weight_and_the_mean():
    mixtures = HMM(whole_word_units({"a": 2}), [Stream(3, 4)]).mixtures[0]
    reestimation.split_mixtures(mixtures, torch.tensor([1, 2, 3, 4, 9]))
    weights = mixtures.log_weights.exp()
    assert (weights > 0).sum(1).tolist() == [1, 2, 3, 4, 4]
    assert_close(weights.sum(1), torch.ones(5))
    assert_close((weights[..., None] * mixtures.means).sum(1), torch.zeros(5, 3))
    assert mixtures.means[1, 0, 0] != mixtures.means[1, 1, 0]


def test_streams_add_under_their_weights():
    hmm, features = random_hmm(((3, 2, 1.0), (1, 4, 0.25))), torch.randn(2, 5, 4)
    first, second = hmm.mixtures
    assert_close(hmm(features), first(features[..., :3]) + 0.25 * second(features[..., 3:]))


def test_unmasked_deltas_count_in_full():
    weighted, features, mask = random_hmm(floor=-5.0), torch.randn(1, 5, 4), torch.zeros(1, 5, 2)
    moved = features + torch.tensor([0, 0, 1.0, 1.0])
    assert_close(weighted(features, None, mask), weighted(moved, None, mask))
    weighted.mask_deltas = False
    assert not torch.allclose(weighted(features, None, mask), weighted(moved, None, mask))


def test_selected_words_keep_their_models():
    hmm, features = random_hmm(), torch.randn(1, 12, 4)
    totals = [
        m.log_probability(m(features), torch.tensor([12]), m.transcript_graphs(["bb"]))
        for m in (hmm, hmm.select(["b"]))
    ]
    assert_close(*totals)
    with pytest.raises(ValueError, match="unknown word 'c'; the model knows a, b"):
        hmm.transcript_graphs(["ac"])


def test_a_wide_beam_prunes_nothing_and_a_narrow_one_interpolates():
    hmm, features, lengths = random_hmm(floor=-5.0), torch.randn(2, 23, 4), torch.tensor([23, 10])
    mask = torch.rand(2, 23, 2)
    exact = hmm(features, lengths, mask).detach()
    wide, narrow = (
        pruned_scores(hmm, features, lengths, mask, beam, hmm.word_loop()) for beam in (1e3, 2)
    )
    assert hmm.decode(wide, lengths) == hmm.decode(exact, lengths)
    shares = [torch.isclose(scores[0], exact[0]).float().mean() for scores in (wide, narrow)]
    assert shares[0] > 0.9 and 0.3 < shares[1] < 0.7


def test_parallel_model_combination_adds_powers():
    means, noise = torch.tensor([3.0, 0.5, 1.0, 1.0]).log(), torch.tensor([4.0, 1e-4]).log()
    means[2:] = 1
    assert_close(
        combine_with_noise(means, noise), torch.tensor([np.log(5), np.log(0.5), 9 / 25, 1]).float()
    )
    basis = torch.linalg.qr(torch.randn(2, 2)).Q
    rotated = combine_with_noise((means.view(2, 2) @ basis).flatten(), noise, basis)
    assert_close(rotated.view(2, 2) @ basis.T, combine_with_noise(means, noise).view(2, 2))
