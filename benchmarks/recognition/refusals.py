"""What is refused when one word is not the grammar's, or is one word more than it has."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.recognition import systems
from benchmarks.recognition.orders import USUAL_SNR, are_right, in_kitchen, kitchen, orders
from recipes.common import cached
from recipes.english.orders import Orders, less_one_word, short_sentences
from recipes.english.thresholds import best_threshold
from recipes.held_out import in_noises
from recipes.peers.recognizers import Heard, Sphinx, without_pauses
from torch_pitchasr.evaluation import markdown_table

_EVIDENCE: dict[str, Callable[[Sequence[Heard]], float]] = {
    "mean of the words": lambda parts: np.mean([p.confidence for p in without_pauses(parts)]),
    "least of the words": lambda parts: min(p.confidence for p in without_pauses(parts)),
    "least of words and pauses": lambda parts: min(p.confidence for p in parts),
}


def judging_sphinx(options: argparse.Namespace, grammar: str) -> Sphinx:
    """It scores every state, so that its words can be compared with the best."""
    return systems.sphinx(grammar, **systems.sphinx_settings(options), compallsen=True)


def _near_misses_by_sphinx(options: argparse.Namespace, task: Orders) -> list[list[Heard]]:
    def decode() -> list[list[Heard]]:
        peer, noise = judging_sphinx(options, task.lesser_grammar), kitchen(options)
        return [peer.segments(in_kitchen(c, noise, USUAL_SNR).waveform) for c in task.clips]

    return cached(systems.sphinx_file(options, f"near misses {len(task.clips)}"), decode)


def sphinx_refusal(options: argparse.Namespace) -> Callable[[Sequence[Heard]], list[Heard]]:
    """Its evidence and its threshold are chosen on dev, by the costs that chose ours."""
    dev = argparse.Namespace(**vars(options) | {"dev": True, "every": 1})
    task = orders(dev)
    heard = _near_misses_by_sphinx(dev, task)
    is_right, choices = are_right(task, list(map(without_pauses, heard))), []
    for name, evidence in _EVIDENCE.items():
        values = np.array([evidence(own) if without_pauses(own) else -np.inf for own in heard])
        wrong = values[np.array(task.is_lacking) & np.isfinite(values)]
        choices.append((*best_threshold(values[is_right], wrong), name))
    _, least, name = min(choices)

    def accepted(parts: Sequence[Heard]) -> list[Heard]:
        words = without_pauses(parts)
        return words if words and _EVIDENCE[name](parts) >= least else []

    return accepted


def near_misses(options: argparse.Namespace) -> str:
    task, noise = orders(options), kitchen(options)
    clips = [in_kitchen(clip, noise, USUAL_SNR) for clip in task.clips]
    heard = {
        "ours": systems.recognized(pa.Recognizer.english(grammar=task.lesser_grammar), clips),
        "PocketSphinx": list(map(sphinx_refusal(options), _near_misses_by_sphinx(options, task))),
    }
    lacking, rows = np.array(task.is_lacking), []
    for system, found in heard.items():
        right, refused = are_right(task, found), np.array([not words for words in found])
        shares = right[~lacking].mean(), refused[lacking].mean()
        rows.append([system, *(f"{100 * share:.1f}" for share in shares)])
    header = f"of {sum(~lacking)}, kept and right", f"of {sum(lacking)}, refused"
    return markdown_table(["near misses, %", *header], rows)


def one_word_more(options: argparse.Namespace) -> str:
    model, refusal = pa.Recognizer.english(), sphinx_refusal(options)
    pairs = less_one_word(_short_sentences(options, model.hmm.lexicon), model.hmm.lexicon)
    clips = in_noises([clip for clip, _ in pairs], material.noises(options), USUAL_SNR)
    sentences = {"whole": [clip.words for clip in clips], "less": [words for _, words in pairs]}
    kept: dict[str, list[float]] = {"ours": [], "PocketSphinx": []}
    for name, said in sentences.items():
        trials = [(f"public <s> = {' '.join(w)};", c) for w, c in zip(said, clips, strict=True)]
        ours = (model.with_grammar(grammar=g).recognize(clip.waveform)[0] for g, clip in trials)
        path = systems.sphinx_file(options, f"one word more, {name} {len(clips)}")
        theirs = map(refusal, cached(path, partial(_each_by_sphinx, options, trials)))
        for shares, heard in zip(kept.values(), (ours, theirs), strict=True):
            shares.append(100 * np.mean([bool(words) for words in heard]))
    rows = [[system, f"{whole:.1f}", f"{100 - less:.1f}"] for system, (whole, less) in kept.items()]
    header = f"{len(clips)} sentences, %", "kept", "refused with one word more"
    return markdown_table(header, rows)


def _short_sentences(options: argparse.Namespace, lexicon: Any) -> list[pa.Clip]:
    """Those whose words are in both dictionaries."""
    if options.dev:
        clips = short_sentences(options, lexicon, 10)
    else:
        clips = [clip for clip in material.sentences(options) if 4 <= len(clip.words) <= 10]
    theirs = Sphinx().decoder.lookup_word
    known = [c for c in clips if all(word in lexicon and theirs(word) for word in c.words)]
    return known[:: options.every]


def _each_by_sphinx(
    options: argparse.Namespace, trials: Sequence[tuple[str, pa.Clip]]
) -> list[list[Heard]]:
    return [judging_sphinx(options, grammar).segments(clip.waveform) for grammar, clip in trials]
