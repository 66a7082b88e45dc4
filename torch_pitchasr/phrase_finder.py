"""The phrases in a recording: a detector finds the speech, and a search the phrases in that."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.passages import PAUSE, Passage, PassageScorer
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.search.anchors import NO_UNIT, unit_onsets
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.frames import Frames, Traced
from torch_pitchasr.search.grammar_graphs import GrammarGraphs
from torch_pitchasr.search.paths import Spoken, without_silent_ends, words_along
from torch_pitchasr.search.phrases import Phrase, between_pauses, between_talk, slots_of
from torch_pitchasr.segments import Stretch
from torch_pitchasr.transcriber import Transcriber

_BESIDE = 0.35
"""Seconds. Speech this near to a phrase was said with it."""


class Located(NamedTuple):
    """A phrase's words, and the frames ``first <= t < stop`` that it is judged on."""

    words: list[Spoken]
    first: int
    stop: int
    units_beside: int = 0
    """That the path took for other talk in those frames."""


@dataclasses.dataclass(frozen=True)
class PhraseFinder:
    transcriber: Transcriber
    graphs: GrammarGraphs
    detector: Callable[[], SpeechDetector]
    n_best: int = 1

    @property
    def decoder(self) -> Decoder:
        return self.transcriber.decoder

    def _frames(self, seconds: float) -> int:
        return self.transcriber.framing.hops(seconds)

    @property
    def passages(self) -> PassageScorer:
        return PassageScorer(self.transcriber.scorer, self.graphs, self.detector)

    @property
    def searches_again(self) -> bool:
        """Whether reading a path may need its scores."""
        return not self.graphs.is_free and (self.n_best > 1 or not self.graphs.is_loop)

    def __call__(self, waveform: Tensor, lengths: Tensor) -> list[list[Phrase]]:
        found: list[list[Phrase]] = [[] for _ in range(len(waveform))]
        for passage, path in self.searched(waveform, lengths):
            found[passage.item] += self.on_path(path, passage.clock)
        return found

    def searched(self, waveform: Tensor, lengths: Tensor) -> Iterator[tuple[Passage, Traced]]:
        """All that the device does."""
        for passages, frames in self.passages(waveform, lengths):
            yield from zip(passages, self.traced(frames), strict=True)

    def traced(self, frames: Frames) -> list[Traced]:
        if self.graphs.phrases is None:
            return frames.along(frames.scores.argmax(-1))
        decoder = self.decoder.for_spotting() if self.graphs.spot else self.decoder
        return decoder.traced(frames, self.graphs.phrases)

    def in_frames(self, frames: Frames, clock: np.ndarray | None = None) -> list[list[Phrase]]:
        return [self.on_path(path, clock) for path in self.traced(frames)]

    def on_path(self, path: Traced, clock: np.ndarray | None = None) -> list[Phrase]:
        """``clock`` gives the place of each frame in its recording, if some were left out."""
        found = self.candidates(path, clock)
        return self._accepted(found) if self.graphs.reject else found

    def candidates(self, path: Traced, clock: np.ndarray | None = None) -> list[Phrase]:
        """Its phrases, whatever their confidence."""
        found = []
        for place in self.located(path):
            readings = place, *self._next_best(place, path.scores)
            best, *rest = (self._phrase(own, path.posteriors, clock) for own in readings)
            found.append(dataclasses.replace(best, alternatives=tuple(rest)))
        return found

    def _words(self, nodes: np.ndarray) -> list[Spoken]:
        if self.graphs.phrases is None:
            assert isinstance(self.transcriber.model, CTCModel)
            return self.transcriber.model.free_words(nodes.tolist())
        return words_along(nodes, self.graphs.phrases, 0)

    def located(self, path: Traced) -> list[Located]:
        nodes, posteriors, scores = path
        words = [without_silent_ends(word, posteriors[:, -1]) for word in self._words(nodes)]
        groups = self._groups(words, scores, posteriors)
        spans = [(group[0].frames[0], group[-1].frames[1]) for group in groups]
        talk = self._talk(words, posteriors)
        return [
            Located(group, first, stop, int(talk[first:stop].sum()))
            for group, (first, stop) in zip(groups, self._around(spans, len(talk)), strict=True)
        ]

    def _groups(
        self, words: list[Spoken], scores: Tensor, posteriors: np.ndarray
    ) -> list[list[Spoken]]:
        """The words of each phrase."""
        if self.graphs.is_loop:
            return between_pauses(words, self._frames(PAUSE))
        groups = between_talk(words)
        if len(groups) < 2 or self.graphs.spot:
            return groups
        # Without rejection other talk is forced into the grammar, as one phrase and not many.
        if not self.graphs.reject and sum(self._is_sure(own, posteriors) for own in groups) < 2:
            return [self._as_one(scores, 0, len(posteriors))]
        joined = groups[:1]
        for group in groups[1:]:
            joined[-1:] = self._one_if_it_can_be(joined[-1], group, scores)
        return joined

    def _one_if_it_can_be(
        self, earlier: list[Spoken], later: list[Spoken], scores: Tensor
    ) -> list[list[Spoken]]:
        """A word costs more inside a loop than before it, so starting again can seem cheaper."""
        if later[0].frames[0] - earlier[-1].frames[1] < self._frames(PAUSE):
            one = self._as_one(scores, earlier[0].frames[0], later[-1].frames[1])
            if [word.word for word in one] == [word.word for word in earlier + later]:
                return [one]
        return [earlier, later]

    def _is_sure(self, words: list[Spoken], posteriors: np.ndarray) -> bool:
        phrase = self._phrase(Located(words, words[0].frames[0], words[-1].frames[1]), posteriors)
        return phrase.confidence >= self.decoder.rejection_threshold

    def _as_one(self, scores: Tensor, first: int, stop: int) -> list[Spoken]:
        graph = self.graphs.one_phrase
        path = self.decoder.best_path(scores[None, first:stop], None, graph)[1][0].cpu().numpy()
        return [word.moved(first) for word in words_along(path, graph, 0)]

    def _talk(self, words: Sequence[Spoken], posteriors: np.ndarray) -> np.ndarray:
        """True where a unit starts that the path has taken for other talk."""
        is_talk = np.zeros(len(posteriors), bool)
        for word in (word for word in words if word.arc.rule is None):
            is_talk[slice(*word.frames)] = True
        # As a word dies away, one unit after another is the best for a moment, and none is likely.
        likely = np.column_stack([posteriors[:, :-1], posteriors[:, -1].clip(0.5)])
        onsets = unit_onsets(likely, 1 / self.transcriber.framing.hop_duration)
        return is_talk & (onsets != NO_UNIT)

    def _around(self, spans: list[Stretch], size: int) -> list[Stretch]:
        """The frames that each phrase is judged on, which reach into no other."""
        reach: float = 0 if self.graphs.spot else self._frames(_BESIDE)
        if self.graphs.is_loop:
            reach = math.inf
        ends, starts = [0, *(end for _, end in spans)], [*(start for start, _ in spans), size]
        return [
            (int(max(start - reach, ends[n])), int(min(end + reach, starts[n + 1])))
            for n, (start, end) in enumerate(spans)
        ]

    def _next_best(self, best: Located, scores: Tensor) -> list[Located]:
        if self.n_best == 1 or self.graphs.is_free:
            return []
        own = scores[None, best.first : best.stop]
        (found,) = self.decoder(own, None, self.graphs.one_phrase, self.n_best + 1)
        said = [word.word for word in best.words]
        others = [h.words for h in found if h.words and [w.word for w in h.words] != said]
        moved = ([word.moved(best.first) for word in words] for words in others[: self.n_best - 1])
        return [best._replace(words=words) for words in moved]

    def _phrase(
        self, place: Located, posteriors: np.ndarray, clock: np.ndarray | None = None
    ) -> Phrase:
        words, first, stop, units_beside = place
        own, confidence = self.transcriber.model.judged(
            [word.moved(-first) for word in words],
            posteriors[first:stop],
            self.graphs.spot,
            units_beside,
        )
        placed = [word.moved(first) if clock is None else word.on(clock[first:]) for word in own]
        timed = tuple(self.transcriber.timed(placed))
        return Phrase(timed, confidence, words[0].arc.rule or "", slots_of(words))

    def _accepted(self, phrases: list[Phrase]) -> list[Phrase]:
        """Phrases said in one breath stand or fall together. Of a loop, sure words stand alone."""
        threshold = self.decoder.rejection_threshold
        if self.graphs.is_loop:
            kept = ((p, self.decoder.accepted(list(p.words), one_by_one=True)) for p in phrases)
            return [dataclasses.replace(p, words=tuple(words)) for p, words in kept if words]
        breaths: list[list[Phrase]] = []
        for phrase in phrases:
            if not breaths or self.graphs.spot or phrase.start - breaths[-1][-1].end >= _BESIDE:
                breaths.append([])
            breaths[-1].append(phrase)
        sure = (own for own in breaths if all(phrase.confidence >= threshold for phrase in own))
        return [phrase for breath in sure for phrase in breath]
