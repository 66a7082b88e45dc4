"""Typed wake words in noise: how many are missed, at few false alarms in hours of other talk."""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_pitchasr as pa
from benchmarks import material
from benchmarks.recognition import systems
from benchmarks.recognition.live import delays_in_words, listened
from benchmarks.recognition.orders import above
from recipes.common import cached
from recipes.english.tasks import Tasks
from recipes.held_out import RATE
from recipes.peers.recognizers import SphinxSpotter
from torch_pitchasr.data.mixing import noise_segment
from torch_pitchasr.evaluation import markdown_table

_SNR, _BLOCK = 10, 512
_ALARMS_AN_HOUR = 2 / 5.4
"""For each phrase: two in test-clean."""
_DEV_PHRASES, _LIVE_EVERY = 150, 5
_GIVEN_TO_SPHINX = {"snowboy": "S N OW B OY"}
"""Its dictionary lacks the word, and it guesses none."""
Found = list[list[tuple[str, float]]]
"""For each clip, each phrase that was spotted, with its score."""


class Trials(NamedTuple):
    said: list[pa.Clip]
    talk: list[pa.Clip]

    @property
    def texts(self) -> np.ndarray:
        return np.array([" ".join(clip.words) for clip in self.said])

    @property
    def hours(self) -> float:
        return sum(len(clip.waveform) for clip in self.talk) / RATE / 3600


def trials(options: argparse.Namespace) -> Trials:
    if options.dev:
        said = Tasks(options).long_words(_DEV_PHRASES)
    else:
        paths = sorted(options.wake_words.glob("*/*"))
        said = [
            pa.Clip(path.name, pa.load_audio(path, RATE)[0][0], tuple(path.parent.name.split()))
            for path in paths[:: options.every]
        ]
    noises, mixed = material.noises(options), []
    for number, clip in enumerate([*said, *material.sentences(options, options.every)]):
        noise = noise_segment(noises[number % len(noises)], len(clip.waveform), number)
        noise = noise + 1e-7 * torch.randn(len(noise), generator=torch.Generator().manual_seed(0))
        mixture = above(clip.waveform, noise, _SNR, _BLOCK) + noise
        mixed.append(clip._replace(waveform=mixture / (2 * mixture.abs().max())))
    return Trials(mixed[: len(said)], mixed[len(said) :])


def false_alarms(task: Trials, found: Found) -> dict[str, list[float]]:
    """Their scores for each phrase. A sentence that holds the phrase cannot give one."""
    alarms: dict[str, list[float]] = {text: [] for text in task.texts}
    for clip, own in zip(task.talk, found, strict=True):
        for text, score in own:
            if text not in " ".join(clip.words):
                alarms[text].append(score)
    return alarms


def hits(task: Trials, found: Found) -> np.ndarray:
    pairs = zip(task.texts, found, strict=True)
    return np.array([max((s for t, s in own if t == text), default=-np.inf) for text, own in pairs])


def missed(task: Trials, scores: np.ndarray, alarms: dict[str, list[float]], pooled: bool) -> Any:
    """In per cent for each phrase. Those of dev are many with less talk, and share a threshold."""
    groups = {"all": list(alarms)} if pooled else {text: [text] for text in alarms}
    shares = {}
    for name, texts in groups.items():
        allowed = round(_ALARMS_AN_HOUR * task.hours * len(texts))
        ranked = sorted((score for text in texts for score in alarms[text]), reverse=True)
        least = ranked[allowed] if allowed < len(ranked) else -np.inf
        shares[name] = 100 * (scores[np.isin(task.texts, texts)] <= least).mean()
    return shares


def _by_each(spot: Callable[[Any], list[tuple[str, float]]], task: Trials) -> list[Found]:
    return [[spot(clip.waveform) for clip in clips] for clips in task]


def report(options: argparse.Namespace) -> str:
    task = trials(options)
    phrases = sorted(set(task.texts.tolist()))
    model = pa.Recognizer.english(phrases, spot=True)
    lenient, peer = model.with_grammar(threshold=0.0), SphinxSpotter(phrases, _GIVEN_TO_SPHINX)
    path = systems.sphinx_file(options, f"wake words {len(task.said)}")
    found = {
        "ours": _by_each(
            lambda x: [(p.text, p.confidence) for p in lenient.phrases(x, n_best=1)[0]], task
        ),
        "PocketSphinx": cached(path, partial(_by_each, peer, task)),
    }
    rows = []
    for system, (in_said, in_talk) in found.items():
        shares = missed(task, hits(task, in_said), false_alarms(task, in_talk), options.dev)
        rows.append(
            [system, *(f"{s:.1f}" for s in (*shares.values(), np.mean([*shares.values()])))]
        )
    table = markdown_table([f"missed of {len(task.said)}, %", *shares, "mean"], rows)
    return f"{table}\n{_by_default(model, task, *found['ours'])}\n{_live(model, task.said)}\n"


def _by_default(model: pa.Recognizer, task: Trials, in_said: Found, in_talk: Found) -> str:
    least = model.decoder.rejection_threshold
    rates = [
        sum(s >= least for s in own) / task.hours for own in false_alarms(task, in_talk).values()
    ]
    return (
        f"By default {100 * (hits(task, in_said) < least).mean():.1f} % are missed, and a phrase "
        f"has {np.mean(rates):.2f} false alarms an hour, or at most {max(rates):.2f}."
    )


def _live(model: pa.Recognizer, said: Sequence[pa.Clip]) -> str:
    clips = said[::_LIVE_EVERY]
    heard = [listened(model, clip.waveform) for clip in clips]
    shares = [
        100
        * np.mean(
            [
                " ".join(c.words) not in (p.text for p in own)
                for c, own in zip(clips, found, strict=True)
            ]
        )
        for found in ([own.phrases for own in heard], [model.phrases(c.waveform)[0] for c in clips])
    ]
    speed = sum(len(clip.waveform) for clip in clips) / RATE / sum(own.seconds for own in heard)
    delays = delays_in_words([delay for own in heard for delay in own.delays])
    return (
        f"Live, of {len(clips)} clips {shares[0]:.1f} % are missed ({shares[1]:.1f} % offline), "
        f"{delays}, at {speed:.0f} times real time."
    )
