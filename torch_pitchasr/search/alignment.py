"""Forced alignment of scores of any length, with transcripts that may be imperfect."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from torch_pitchasr.search.anchors import NO_UNIT, TextIndex, anchored, unit_onsets
from torch_pitchasr.search.frames import Frames, Traced
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken, shared_out
from torch_pitchasr.search.transcripts import transcript_network
from torch_pitchasr.search.word_model import WordModel
from torch_pitchasr.text.tokens import Token

WINDOW_SECONDS, WINDOW_TOKENS = 40, 300
_TRUSTED_SECONDS = 30
"""Of a window. Towards its end, the path does not yet know what follows."""
_BLIND_STEP = 0.8
"""Of the trusted part, by which a window without a trusted word moves on."""
_UNITS_OF_A_PHRASE = 20


class Placed(NamedTuple):
    words: list[Spoken]
    """Those that were said. Each arc's ``place`` is that of its token."""
    onsets: np.ndarray
    """For each frame, the unit that is heard to start there whatever the text."""


@dataclasses.dataclass(frozen=True)
class Aligner:
    """If it is ``exact``, every token is said and nothing else is."""

    model: WordModel
    frames_per_second: float
    exact: bool

    def whole(self, frames: Frames, transcripts: Sequence[Sequence[Token]]) -> list[Placed]:
        """A batch of recordings that each fit in a window."""
        graph = self.graph(transcripts)
        return self.along(self.model.decoder.traced(frames, graph, True), graph, transcripts)

    def graph(self, transcripts: Sequence[Sequence[Token]], is_open: bool = False) -> Graph:
        vocabulary = self.model.vocabulary
        networks = [transcript_network(tokens, vocabulary, self.exact) for tokens in transcripts]
        return self.model.graphs(networks, is_open)

    def along(
        self, paths: Sequence[Traced], graph: Graph, transcripts: Sequence[Sequence[Token]]
    ) -> list[Placed]:
        return [
            self._judged(self._read(paths[item], graph, item), False, len(tokens))
            for item, tokens in enumerate(transcripts)
        ]

    def in_windows(self, blocks: Iterator[Frames], tokens: Sequence[Token]) -> Placed:
        """One recording. Each window starts where the last trusted word ended."""
        size, trusted = (
            round(s * self.frames_per_second) for s in (WINDOW_SECONDS, _TRUSTED_SECONDS)
        )
        recording, words = _Recording(blocks, self._onsets), list[Spoken]()
        index = cache(lambda: TextIndex(self._spellings(tokens)))
        start, place, is_lost = 0, 0, False
        while place < len(tokens):
            window, is_last = recording.window(start, size)
            found = self._from(place, window, tokens, is_lost, is_last)
            ahead = place
            if not found.words and self._may_lie_further(found, len(tokens) - place):
                ahead = index().best_start(found.onsets, place, WINDOW_TOKENS) or place
                found = self._from(ahead, window, tokens, True, is_last) if ahead > place else found
            kept = [word for word in found.words if is_last or word.frames[1] < trusted]
            words += [word.moved(start, ahead) for word in kept]
            if is_last and (not kept or ahead + WINDOW_TOKENS >= len(tokens)):
                break
            if kept:
                start, place, is_lost = words[-1].frames[1], words[-1].arc.place + 1, False
            else:
                step = round(_BLIND_STEP * trusted)
                is_lost |= _has_speech(found.onsets[:step])
                start += step
        return Placed(words, recording.all_onsets())

    def _from(
        self, place: int, window: Frames, tokens: Sequence[Token], is_lost: bool, is_last: bool
    ) -> Placed:
        if not window.lengths:
            return Placed([], np.zeros(0, int))
        graph = self.graph([tokens[place : place + WINDOW_TOKENS]], not is_last)
        (path,) = self.model.decoder.traced(window, graph, True)
        found, left = self._read(path, graph, 0), len(tokens) - place
        return self._judged(found, is_lost, left if is_last and left <= WINDOW_TOKENS else None)

    def _may_lie_further(self, found: Placed, tokens_left: int) -> bool:
        return _has_speech(found.onsets) and tokens_left > WINDOW_TOKENS and not self.exact

    def _judged(self, placed: Placed, is_lost: bool, n_tokens: int | None) -> Placed:
        return placed if self.exact else placed._replace(words=anchored(*placed, is_lost, n_tokens))

    def _read(self, path: Traced, graph: Graph, item: int) -> Placed:
        words = self.model.decoder.read(path.nodes, graph, item, path.posteriors, complete=False)[0]
        transcribed = [word for word in words if word.arc.place >= 0]
        return Placed(shared_out(transcribed), self._onsets(path.posteriors))

    def _onsets(self, posteriors: np.ndarray) -> np.ndarray:
        return unit_onsets(posteriors, self.frames_per_second)

    def _spellings(self, tokens: Sequence[Token]) -> Iterator[list[int]]:
        """In the first listed pronunciations. A search of the text can do without the others."""
        vocabulary, spell = self.model.vocabulary, cache(self.model.speller())
        for word, _, _ in tokens:
            yield [unit for unit, _ in spell(word)[0]] if vocabulary.listed(word) else []


def _has_speech(onsets: np.ndarray) -> bool:
    return int(np.count_nonzero(onsets != NO_UNIT)) > _UNITS_OF_A_PHRASE


class _Recording:
    """The frames of one recording, which are scored when a window needs them and then dropped."""

    def __init__(
        self, blocks: Iterator[Frames], onsets: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self.onsets: list[np.ndarray] = []

        def noted(block: Frames) -> Frames:
            self.onsets.append(onsets(block.posteriors[0].cpu().numpy()))
            return block

        self.blocks = map(noted, blocks)
        self.held, self.first = next(self.blocks), 0

    def window(self, start: int, size: int) -> tuple[Frames, bool]:
        """And whether it reaches the end. No window starts before the last did."""
        self.held, self.first = self.held.between(start - self.first), start
        while self.held.lengths <= size and (block := next(self.blocks, None)):
            self.held = Frames.joined([self.held, block])
        return self.held.between(0, size), bool(self.held.lengths <= size)

    def all_onsets(self) -> np.ndarray:
        for _ in self.blocks:
            pass
        return np.concatenate(self.onsets)
