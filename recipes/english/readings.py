"""What the verifier learns from: scenes decoded under grammars that are right, or nearly so."""

import random
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jiwer
import numpy as np
import torch

import torch_pitchasr as pa
from recipes.broad.pool import RATE, Recording
from recipes.english.labels import FRAMING, UNKNOWN, cut, word_spans
from recipes.english.near_words import NearWords
from recipes.english.speakers import Speakers, Stretch
from torch_pitchasr.hmm.topology import SILENCE_STATES
from torch_pitchasr.io.grammars import read_grammar
from torch_pitchasr.phrase_finder import PhraseFinder
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.verifier import Tokens, tokens_of

_SHARES = {"librispeech": 0.42, "common voice": 0.3, "commands": 0.2, "an4": 0.08}
"""Learners' words are left out, since they are often not those of the dictionary."""
_BATCH_SECONDS = 40
_FILLED = 0.7
"""Of a scene, by words that may then be slowed down."""
_PHONES_OF_A_WAKE_WORD = range(4, 15)
_SPOTTERS, _PHRASES_OF_A_SPOTTER = 40, 120
_COMMANDS = (
    "yes",
    "no",
    "on",
    "off",
    "stop",
    "one",
    "two",
    "zero",
    "cat",
    "bed",
    "happy",
    "marvin",
)
Words = Sequence[str]


class Reading(NamedTuple):
    kind: str
    """Of its grammar."""
    tokens: Tokens
    is_right: torch.Tensor
    """The phrase, and then each word."""


def which_were_said(said: Words, heard: Words) -> np.ndarray:
    right = np.zeros(len(heard))
    for chunk in jiwer.process_words(" ".join(said) or "-", " ".join(heard)).alignments[0]:
        right[chunk.hyp_start_idx : chunk.hyp_end_idx] = chunk.type == "equal"
    return right


class Readings:
    def __init__(self, model: pa.Recognizer, speakers: Speakers) -> None:
        self.model, self.speakers, self.lexicon = model, speakers, model.hmm.lexicon
        self.by_corpus = {
            corpus: (pool, [r for r in recordings if r.words and self._is_sure(r)])
            for corpus, (pool, recordings) in speakers.by_corpus.items()
            if corpus in _SHARES
        }
        self.sentences = [r.words for _, own in self.by_corpus.values() for r in own if r.words[4:]]
        self.running_words = [word for words in self.sentences for word in words]
        self.near, draw = NearWords(self.lexicon, self.running_words), random.Random(0)
        lists = (
            [
                self._wake_word(draw.choice(self.sentences), draw)
                for _ in range(_PHRASES_OF_A_SPOTTER)
            ]
            for _ in range(_SPOTTERS)
        )
        self.spotters = [self._finder([*filter(None, own)], spot=True) for own in lists]

    def _is_sure(self, recording: Recording) -> bool:
        states, numbers = self.speakers.labels[recording.id]
        return UNKNOWN not in states[numbers >= 0]

    @torch.no_grad()
    def batch(self, seed: int) -> list[Reading]:
        draw = random.Random(seed)
        samples = round(RATE * draw.choice((1.2, 1.2, 1.6, 2.4, 3, 4, 5, 6)))
        times = FRAMING.times(int(FRAMING.count(torch.tensor(samples)))).numpy()
        spoken = [self._some_words(samples, draw) for _ in range(_BATCH_SECONDS * RATE // samples)]
        scenes = [self.speakers.scene(stretch, samples, times, draw) for stretch, _ in spoken]
        waveform = torch.from_numpy(np.stack([waveform for waveform, _ in scenes]))
        scores, posteriors, lengths = self.spotters[0].transcriber.scorer.frames(
            waveform, None, None
        )
        readings = []
        for item, ((_, words), (_, states)) in enumerate(zip(spoken, scenes, strict=True)):
            frames = Frames(*(part[item : item + 1] for part in (scores, posteriors, lengths)))
            said = words if (states >= SILENCE_STATES).any() else ()
            for kind, finder in self._finders(words, draw):
                readings += self._read(kind if said else f"{kind}, noise", finder, frames, said)
        return readings

    def _some_words(self, samples: int, draw: random.Random) -> tuple[Stretch, Words]:
        """As many as fit, from a pause to a pause where there are such."""
        most = _FILLED * samples / FRAMING.hop_length
        while True:
            (corpus,) = draw.choices(list(self.by_corpus), [_SHARES[c] for c in self.by_corpus])
            pool, recordings = self.by_corpus[corpus]
            recording = draw.choice(recordings)
            states, numbers = self.speakers.labels[recording.id]
            spans = word_spans(numbers)
            after_pauses = [
                n for n, (start, _) in enumerate(spans) if n == 0 or numbers[start - 1] < 0
            ]
            first = draw.choice(after_pauses)
            fitting = [n for n in range(first, len(spans)) if spans[n][1] - spans[first][0] <= most]
            final = [n for n in fitting if n + 1 in (*after_pauses, len(spans))]
            if fitting and (final or draw.random() < 0.3):
                last = (final or fitting)[-1]
                start, stop = spans[first][0], spans[last][1]
                if stop - start > 0.3 * most:
                    stretch = Stretch(pool, cut(recording, start, stop), states[start:stop])
                    return stretch, recording.words[first : last + 1]

    def _finders(self, words: Words, draw: random.Random) -> Iterator[tuple[str, PhraseFinder]]:
        def others(word: str, distances: Sequence[int]) -> list[str]:
            return self.near.draw(word, draw.choice((1, 2, 4)), draw.choice(distances), draw)

        def under(parts: Sequence[Words]) -> PhraseFinder:
            choices = " ".join(f"({' | '.join(part)})" for part in parts)
            return self._finder(None, f"public <s> = {choices};")

        parts = [[word, *(others(word, (2, 3)) if draw.random() < 0.2 else ())] for word in words]
        yield "right", under(parts)
        # A slip in a word of one or two phones is as often the speaker's or the transcript's.
        weights = [min(len(self.near.phones(word)), 4) ** 3 for word in words]
        (place,) = draw.choices(range(len(words)), weights)
        before, after, choice = parts[:place], parts[place + 1 :], draw.random()
        if choice < 0.5 or len(words) == 1:
            yield "wrong word", under([*before, others(words[place], (1, 2, 2, 3, 3, 4)), *after])
        elif choice < 0.85:
            yield "word more", under([*before, *after])
        else:
            place = draw.randint(0, len(words))
            yield (
                "word less",
                under([*parts[:place], [draw.choice(self.near.words)], *parts[place:]]),
            )
        if draw.random() < 0.4:
            cuts = (own[: draw.randint(1, 4)] for own in draw.choices(self.sentences, k=20))
            yield "other talk", under([[*map(" ".join, cuts), *draw.sample(_COMMANDS, 6)]])
        if draw.random() < 0.4:
            held = [word for word in words if draw.random() < 0.85]
            listed = [*held, *draw.choices(self.near.words, k=draw.choice((3, 20)))]
            yield "loop", self._finder(listed)
        if phrase := self._wake_word(words, draw):
            yield "spotted", self._finder([phrase], spot=True)
        yield "spotted", draw.choice(self.spotters)

    def _finder(
        self, words: Words | None, grammar: str | None = None, spot: bool = False
    ) -> PhraseFinder:
        """`with_grammar` would also build a graph that is not needed here."""
        own = read_grammar(words, grammar)[0]
        return self.model.replaced(grammar=own, reject=True, spot=spot).finder()

    def _wake_word(self, words: Words, draw: random.Random) -> str:
        """Up to three of the words in a row, if any such are as long as a wake word."""
        runs = [words[n : n + size] for size in (1, 1, 2, 3) for n in range(len(words) - size + 1)]
        sizes = (sum(len(self.near.phones(word)) for word in run) for run in runs)
        fitting = [run for run, n in zip(runs, sizes, strict=True) if n in _PHONES_OF_A_WAKE_WORD]
        return " ".join(draw.choice(fitting or [()]))

    def _read(self, kind: str, finder: PhraseFinder, frames: Frames, said: Words) -> list[Reading]:
        (path,), readings = finder.traced(frames), []
        for words, first, stop, _ in finder.located(path):
            heard = tuple(word.word for word in words)
            if finder.graphs.spot:
                is_right = f" {' '.join(heard)} " in f" {' '.join(said)} "
                if not is_right and self._sounds(heard) in self._sounds(said):
                    continue  # It is a part of other words, which nothing but their meaning tells.
            else:
                is_right = self._sounds(heard) == self._sounds(said)
            tokens = tokens_of(
                [w.moved(-first) for w in words], path.posteriors[first:stop], finder.graphs.spot
            )
            each = np.maximum(which_were_said(said, heard), is_right)
            readings.append(Reading(kind, tokens, torch.tensor([is_right, *each]).float()))
        return readings

    def _sounds(self, words: Words) -> str:
        return " ".join(["", *(self.lexicon[word][0] for word in words), ""])
