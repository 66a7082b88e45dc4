"""Whole dev sentences under grammars that hold them, or all but one of their words."""

import argparse
import random
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.common_voice import common_voice
from recipes.english.near_words import NearWords

_SLOTS, _CHOICES, _LEAST_PHONES = 3, 3, 3
_DISTANCES = (2, 3, 3, 4)
"""In phones, between the words of a slot. `twelve` is three from `twenty`."""
_ONE_LACKING_IN = 3
Lexicon = Mapping[str, Sequence[str]]


class Orders(NamedTuple):
    clips: list[pa.Clip]
    slots: list[dict[str, str]]
    """Of each clip."""
    grammar: str
    lesser_grammar: str
    """Without some of the words of the slots."""
    is_lacking: list[bool]
    """For each clip, whether it has such a word."""


def short_sentences(options: argparse.Namespace, lexicon: Lexicon, most: int) -> list[pa.Clip]:
    """Of four to ``most`` words that are all in the dictionary, in a fixed random order."""
    clips = {
        recording.words: pool.clip(recording)
        for pool in (corpora.speech(options, "dev"), common_voice(options, "dev"))
        for recording in pool.recordings
        if recording.corpus in ("librispeech", "common voice")
        and 4 <= len(recording.words) <= most
        and all(word in lexicon for word in recording.words)
    }
    return random.Random(0).sample(list(clips.values()), len(clips))


def dev_orders(options: argparse.Namespace, lexicon: Lexicon, count: int) -> Orders:
    """Up to three words of each sentence are slots, whose other choices sound like them."""
    spoken = (word for r in corpora.speech(options, "train").recordings for word in r.words)
    near, draw = NearWords(lexicon, spoken), random.Random(0)
    clips, slots, rules, lesser_rules, is_lacking = [], [], [], [], []
    for number, clip in enumerate(short_sentences(options, lexicon, 14)[:count]):
        long = [n for n, word in enumerate(clip.words) if len(near.phones(word)) >= _LEAST_PHONES]
        places = draw.sample(long, min(_SLOTS, len(long)))
        lacking = places[:1] if number % _ONE_LACKING_IN == 0 else []
        parts, lesser_parts, tags = list(clip.words), list(clip.words), {}
        for place in places:
            word, tag = clip.words[place], f"slot{number}x{place}"
            others = near.draw(word, _CHOICES, draw.choice(_DISTANCES), draw)
            parts[place] = _slot([word, *others], tag)
            lesser_parts[place] = _slot(others, tag) if place in lacking else parts[place]
            tags[tag] = word
        clips.append(clip)
        slots.append(tags)
        rules.append(" ".join(parts))
        lesser_rules.append(" ".join(lesser_parts))
        is_lacking.append(bool(lacking))
    return Orders(clips, slots, _any_of(rules), _any_of(lesser_rules), is_lacking)


def _slot(words: Sequence[str], tag: str) -> str:
    return f"({' | '.join(words)}) {{{tag}}}"


def _any_of(rules: Sequence[str]) -> str:
    return f"public <order> = {' | '.join(rules)};"


def less_one_word(clips: Sequence[pa.Clip], lexicon: Lexicon) -> list[tuple[pa.Clip, list[str]]]:
    """Each sentence that has a word of four phones or more, and its words less one of those."""
    pairs = []
    for clip in clips:
        long = [n for n, word in enumerate(clip.words) if len(lexicon[word][0].split()) >= 4]
        if long:
            place = random.Random(clip.id).choice(long)
            pairs.append((clip, [*clip.words[:place], *clip.words[place + 1 :]]))
    return pairs
