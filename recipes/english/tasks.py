"""What the English model's settings are chosen on: dev speakers, in dev noises."""

import argparse
import math
import random
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.pool import RATE
from recipes.broad.scenes import Studio
from recipes.english.phones import alignments, cut, transcribed, word_spans

COMMANDS = (*corpora.UNSEEN_COMMANDS, "yes", "no", "on", "off", "stop")
SNRS = (math.inf, 5.0, 15.0, 5.0)


class Task(NamedTuple):
    grammar: str
    inside: list[pa.Clip]
    outside: list[pa.Clip]
    """Sounds that the grammar does not allow."""


def one_of(options: Iterable[str]) -> str:
    return f"({' | '.join(sorted(options))})"


class Tasks:
    def __init__(self, options: argparse.Namespace, aligner: pa.Recognizer | None = None) -> None:
        self.options, self.draw = options, random.Random(0)
        self.aligner = aligner
        self.studio, self.pool = Studio(options, "dev", RATE), corpora.speech(options, "dev")

    def _noise(self, samples: int) -> torch.Tensor:
        noise = self.studio.noise(max(samples, 2 * RATE), np.ones(257), self.draw)
        return torch.from_numpy(noise) + 1e-4 * torch.tensor(
            self.draw.choices((-1, 1), k=len(noise))
        )

    def _in_noise(self, clips: list[pa.Clip]) -> list[pa.Clip]:
        mixed = []
        for index, clip in enumerate(clips):
            snr, speech = SNRS[index % len(SNRS)], clip.waveform
            mixed.append(
                clip._replace(waveform=pa.mix(speech, self._noise(len(speech)), snr, RATE))
            )
        return mixed

    def _of(self, corpus: str) -> list[pa.Clip]:
        return [self.pool.clip(r) for r in self.pool.recordings if r.corpus == corpus]

    def commands(self, count: int) -> Task:
        """The unseen words' own `train` clips, which no model learns from."""
        folder = self.options.speech_commands / "train"
        files = [
            path for word in corpora.UNSEEN_COMMANDS for path in sorted((folder / word).iterdir())
        ]
        said = [
            pa.Clip(str(path), pa.load_audio(path, RATE)[0][0], (path.parent.name,))
            for path in self.draw.sample(files, count)
        ]
        others = self._of("commands")
        others = self._in_noise(self.draw.sample(others, min(len(others), count // 2)))
        noises = [pa.Clip(str(n), 0.02 * self._noise(RATE)[:RATE]) for n in range(count // 6)]
        return Task(f"public <said> = {one_of(COMMANDS)};", self._in_noise(said), others + noises)

    def spelling(self) -> Task:
        """AN4's letters, numbers and control words, in any order."""
        clips = self._of("an4")
        words = {word for clip in clips for word in clip.words}
        phrases = self._in_noise(list(self._phrases(40)))
        return Task(f"public <said> = {one_of(words)}+;", self._in_noise(clips), phrases)

    def sentences(self, count: int) -> Task:
        """Five words of read speech, each of which is one among some tens."""
        phrases = list(self._phrases(3 * count // 2))
        slots = [one_of({clip.words[n] for clip in phrases[:count]}) for n in range(5)]
        inside, outside = self._in_noise(phrases[:count]), self._in_noise(phrases[count:])
        return Task(f"public <said> = {' '.join(slots)};", inside, outside)

    def optional_words(self, count: int) -> Task:
        """Phrases in which any word may be left out, and another may come between any two."""
        phrases = list(self._phrases(count))
        spoken = [word for clip in phrases for word in clip.words]
        options = (
            " ".join(f"[{word}] [{self.draw.choice(spoken)}]" for word in clip.words)
            for clip in phrases
        )
        return Task(f"public <said> = {one_of(options)};", self._in_noise(phrases), [])

    def _phrases(self, count: int) -> Iterator[pa.Clip]:
        labels = alignments(
            self.options, "dev", self.aligner or pa.Recognizer.english(), transcribed
        )
        known = [
            r
            for r in self.pool.recordings
            if r.corpus == "librispeech"
            and len(r.words) > 6
            and r.id in labels
            and labels[r.id][0].min() >= 0
        ]
        for recording in self.draw.choices(known, k=count):
            spans = word_spans(labels[recording.id][1])
            first = self.draw.randrange(len(spans) - 4)
            part = cut(recording, spans[first][0], spans[first + 4][1])
            waveform = self.pool.read(part, -RATE // 4, part.length + RATE // 2)
            words = recording.words[first : first + 5]
            yield pa.Clip(f"{recording.id}+{first}", torch.from_numpy(waveform), words)
