"""What the English model's settings are chosen on: dev speakers, in dev noises."""

import argparse
import math
import random
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch

import torch_pitchasr as pa
from recipes.broad import corpora
from recipes.broad.common_voice import common_voice
from recipes.broad.pool import RATE, Pool, Recording
from recipes.broad.rooms import Rooms, heard_through
from recipes.broad.scenes import Studio
from recipes.english.labels import alignments, cut, word_spans

COMMANDS = (*corpora.UNSEEN_COMMANDS, "yes", "no", "on", "off", "stop")
SNRS, SNR_IN_ROOMS = (math.inf, 5.0, 15.0, 5.0), 15.0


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

    def _in_rooms(self, clips: list[pa.Clip]) -> list[pa.Clip]:
        rooms, mixed = Rooms(self.options, "dev"), []
        for clip in clips:
            speech = torch.from_numpy(
                heard_through(rooms.draw(self.draw).talker, clip.waveform.numpy())
            )
            waveform = pa.mix(speech, self._noise(len(speech)), SNR_IN_ROOMS, RATE)
            mixed.append(clip._replace(waveform=waveform))
        return mixed

    def _of(self, corpus: str) -> list[pa.Clip]:
        return [self.pool.clip(r) for r in self.pool.recordings if r.corpus == corpus]

    def commands(self, count: int) -> Task:
        """The `train` clips of five words, which are kept out of training to choose settings."""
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
        phrases = self._in_noise(list(self._phrases(self.pool, 40)))
        return Task(f"public <said> = {one_of(words)}+;", self._in_noise(clips), phrases)

    def sentences(self, count: int) -> Task:
        """Five words of read speech, each of which is one among some tens."""
        return self._five_words(self.pool, count, self._in_noise)

    def far_sentences(self, count: int) -> Task:
        """The same of Common Voice's accents and microphones, from across a room."""
        return self._five_words(common_voice(self.options, "dev"), count, self._in_rooms)

    def _five_words(
        self, pool: Pool, count: int, heard: Callable[[list[pa.Clip]], list[pa.Clip]]
    ) -> Task:
        phrases = list(self._phrases(pool, 3 * count // 2))
        slots = [one_of({clip.words[n] for clip in phrases[:count]}) for n in range(5)]
        inside, outside = heard(phrases[:count]), heard(phrases[count:])
        return Task(f"public <said> = {' '.join(slots)};", inside, outside)

    def optional_words(self, count: int) -> Task:
        """Phrases in which any word may be left out, and another may come between any two."""
        phrases = list(self._phrases(self.pool, count))
        spoken = [word for clip in phrases for word in clip.words]
        options = (
            " ".join(f"[{word}] [{self.draw.choice(spoken)}]" for word in clip.words)
            for clip in phrases
        )
        return Task(f"public <said> = {one_of(options)};", self._in_noise(phrases), [])

    def talk(self) -> list[pa.Clip]:
        return self._in_noise(self._of("librispeech"))

    def long_words(self, count: int) -> list[pa.Clip]:
        """Clean, each a different word of six phones or more that lasts half a second."""
        lexicon, cuts = (self.aligner or pa.Recognizer.english()).hmm.lexicon, {}
        for recording, spans in self._aligned(self.pool):
            for word, (first, stop) in zip(recording.words, spans, strict=True):
                if len(lexicon[word][0].split()) >= 6 and stop - first >= 50:
                    cuts[word] = cut(recording, first, stop)
        return [
            pa.Clip(word, _between_pauses(self.pool, part, RATE), (word,))
            for word, part in self.draw.sample(sorted(cuts.items()), count)
        ]

    def _aligned(self, pool: Pool) -> list[tuple[Recording, list[tuple[int, int]]]]:
        """The read sentences whose words are all in the dictionary, and the frames of those."""
        aligner = self.aligner or pa.Recognizer.english()
        labels = alignments(self.options, aligner, pool, pool.recordings)
        return [
            (r, word_spans(labels[r.id][1]))
            for r in pool.recordings
            if r.corpus in ("librispeech", "common voice")
            and len(r.words) > 6
            and r.id in labels
            and all(word in aligner.hmm.lexicon for word in r.words)
        ]

    def _phrases(self, pool: Pool, count: int) -> Iterator[pa.Clip]:
        for recording, spans in self.draw.choices(self._aligned(pool), k=count):
            first = self.draw.randrange(len(spans) - 4)
            part = cut(recording, spans[first][0], spans[first + 4][1])
            waveform = _between_pauses(pool, part, RATE // 4)
            yield pa.Clip(f"{recording.id}+{first}", waveform, recording.words[first : first + 5])


def _between_pauses(pool: Pool, part: Recording, samples: int) -> torch.Tensor:
    return torch.from_numpy(pool.read(part, -samples, part.length + 2 * samples))
