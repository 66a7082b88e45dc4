"""The decoder on scores that are not our own, against torchaudio, ctc_loss and brute force."""

import itertools
import math

import pytest
import torch
from torch.nn.functional import ctc_loss
from torch.testing import assert_close
from torchaudio.functional import forced_align

import torch_pitchasr as pa
from tests.signals import spoken
from torch_pitchasr.nn import CTCTopology, Decoder, GraphBuilder, HMMTopology

TOKENS = "-|abc"
TRANSCRIPTS = [["abba", "cab"], ["c", "c", "cc"], ["b"], ["ab", "ba", "a", "ac"]]
LENGTHS = torch.tensor([30, 11, 1, 23])


def log_scores(*shape):
    return (2 * torch.randn(*shape, dtype=torch.float64)).log_softmax(-1)


def targets_of(words, separator):
    return torch.tensor([TOKENS.index(token) for token in (separator or "").join(words)])


def said(hypothesis):
    return tuple(word.word for word in hypothesis.words)


@pytest.mark.parametrize("separator", [None, "|"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_ctc_path_is_torchaudios_forced_alignment(device, separator, dtype):
    graph = GraphBuilder(CTCTopology(TOKENS, separator=separator))(TRANSCRIPTS).to(device)
    for _ in range(5):
        scores = log_scores(4, 30, 5).to(dtype)
        totals, nodes = Decoder().best_path(scores.to(device), LENGTHS, graph)
        for item, path in enumerate(graph.states_at(nodes).cpu()):
            length, targets = LENGTHS[item], targets_of(TRANSCRIPTS[item], separator)
            expected, frame_scores = forced_align(scores[None, item, :length], targets[None])
            assert path[:length].tolist() == expected[0].tolist()
            assert (path[length:] == -1).all()
            assert totals[item].item() == pytest.approx(frame_scores.sum().item(), rel=1e-5)


@pytest.mark.parametrize("separator", [None, "|"])
def test_the_ctc_total_and_its_gradient_are_ctc_losss(device, separator):
    logits = torch.randn(4, 30, 5, dtype=torch.float64, requires_grad=True)
    graph = GraphBuilder(CTCTopology(TOKENS, separator=separator))(TRANSCRIPTS)
    ours = -Decoder().log_probability(logits.log_softmax(-1).to(device), LENGTHS, graph).cpu()
    targets = [targets_of(words, separator) for words in TRANSCRIPTS]
    sizes = torch.tensor(list(map(len, targets)))
    frames_first = logits.log_softmax(-1).transpose(0, 1)
    theirs = ctc_loss(frames_first, torch.cat(targets), LENGTHS, sizes, reduction="none")
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(loss.sum(), logits) for loss in (ours, theirs)))


def test_the_next_best_are_those_of_every_path_written_out():
    graph = GraphBuilder(CTCTopology("-ab"))(["public <said> = (a | b)+;"])
    for _ in range(5):
        scores, best = log_scores(1, 6, 3), {}
        for path in itertools.product(range(3), repeat=6):
            words = tuple("-ab"[token] for token, _ in itertools.groupby(path) if token)
            total = scores[0, range(6), path].sum().item() - 0.7 * len(words)
            best[words] = max(total, best.get(words, -math.inf))
        del best[()]
        expected = sorted(best, key=best.get, reverse=True)[:6]
        (found,) = Decoder(word_penalty=0.7)(scores, None, graph, n_best=6)
        assert list(map(said, found)) == expected
        assert [each.score for each in found] == pytest.approx([best[words] for words in expected])


def test_an_hmm_needs_no_silence_and_takes_a_lexicon():
    topology = HMMTopology({"j": [0], "e": [1, 2], "s": [3], "n": [4], "o": [5]})
    build = GraphBuilder(topology, {"yes": "j e s", "no": ["n o", "n e"]})
    scores = 9.0 * torch.eye(6)[None, [4, 4, 1, 2, 2, 0, 1, 2, 3, 3]]
    ((found,),) = Decoder()(scores, None, build(["public <said> = (yes | no)+;"]))
    assert [(word.word, word.frames) for word in found.words] == [("no", (0, 5)), ("yes", (5, 10))]
    stays, moves = 3 * math.log(0.6), 7 * math.log(0.4)
    assert found.score == pytest.approx(90 + stays + moves)


@pytest.mark.parametrize("n_best", [1, 3])
@pytest.mark.parametrize("size", [1, 7, 100])
def test_step_by_step_gives_the_words_of_the_whole(device, n_best, size):
    items = ["public <a> = (ab | ba | c)+;", ["c", "c", "cc"], ["b"], "public <a> = a* [cab] b;"]
    graph, decoder = GraphBuilder(CTCTopology(TOKENS))(items), Decoder(0.5)
    scores = log_scores(4, 30, 5).to(device)
    search = decoder.begin(graph, n_best=n_best)
    for start in range(0, 30, size):
        chunk = scores[:, start : start + size]
        search.step(chunk, (LENGTHS - start).clamp(0, chunk.shape[1]))
        assert all(search.partial())
    for stepped, (whole,) in zip(search.end(), decoder(scores, LENGTHS, graph), strict=True):
        assert [w._replace(confidence=0) for w in stepped[0].words] == [
            w._replace(confidence=0) for w in whole.words
        ]
        assert [w.confidence for w in stepped[0].words] == pytest.approx(
            [w.confidence for w in whole.words], abs=1e-5
        )
        assert stepped[0].score == pytest.approx(whole.score)


def test_the_digit_models_scores_step_by_step_and_a_row_that_starts_anew(recognizer):
    clips = spoken()[:2]
    first, second = (recognizer(clip.waveform[None].to(recognizer.device))[0] for clip in clips)
    search = recognizer.decoder.begin(recognizer.graph, batch_size=2)
    search.step(first[:, :50].expand(2, -1, -1))
    search.reset(1)
    rest = torch.nn.utils.rnn.pad_sequence([first[0, 50:], second[0]], batch_first=True)
    search.step(rest, torch.tensor([first.shape[1] - 50, second.shape[1]]))
    assert [said(found[0]) for found in search.end()] == [clip.words for clip in clips]


def test_an_item_that_no_path_fits_has_no_hypothesis():
    graph = GraphBuilder(CTCTopology(TOKENS))([["abba"], ["ab"]])
    for n_best in 1, 2:
        assert list(map(len, Decoder()(log_scores(2, 4, 5), None, graph, n_best))) == [0, 1]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_scores_are_summed_in_float32(dtype):
    scores = log_scores(1, 1500, 5).to(dtype)
    graph = GraphBuilder(CTCTopology(TOKENS))(["public <said> = (a | b | c)+;"])
    arcs = torch.randn(5, 5).log_softmax(1)
    for run in (
        lambda x: Decoder().best_path(x, None, graph),
        lambda x: Decoder().log_probability(x, None, graph),
        pa.nn.Viterbi(arcs),
        pa.nn.ForwardBackward(arcs),
    ):
        assert_close(run(scores), run(scores.float()), atol=0, rtol=0)


def test_what_cannot_be_decoded_is_explained():
    build = GraphBuilder(CTCTopology(TOKENS))
    with pytest.raises(ValueError, match="'cod' needs the unit 'o'"):
        build([["cod"]])
    with pytest.raises(ValueError, match=r"\(batch, frames, 5\)"):
        Decoder()(log_scores(1, 9, 4), None, build([["a"]]))
    with pytest.raises(ValueError, match="2 graphs for 3 items"):
        Decoder()(log_scores(3, 9, 5), None, build([["a"], ["b"]]))
    for settings in {"word_penalty": math.nan}, {"acoustic_scale": 0}, {"beam": -1}:
        with pytest.raises(ValueError, match=next(iter(settings))):
            Decoder(**settings)
