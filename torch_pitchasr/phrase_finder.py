"""The phrases in a recording: a detector finds the speech, and a search the phrases in that."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.padding import some_items
from torch_pitchasr.pretrained.ctc import CTCModel
from torch_pitchasr.search.anchors import NO_UNIT, unit_onsets
from torch_pitchasr.search.decoder import Decoder
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.grammar_graphs import GrammarGraphs
from torch_pitchasr.search.paths import Spoken, without_silent_ends, words_along
from torch_pitchasr.search.phrases import Phrase, between_pauses, between_talk, slots_of
from torch_pitchasr.segments import Segmenting, Stretch
from torch_pitchasr.transcriber import Transcriber

_ONE_BREATH, _LONGEST_CLIP = 5, 20
"""Seconds. A clip up to the first is heard as it is, and one up to the second if the detector finds
just one stretch of speech in it.
"""
PAUSE, LONGEST_PAUSE, MARGIN = 0.5, 2.0, 0.4
"""Seconds: that end a stretch of speech, that no phrase holds, and that are heard around it."""
STRETCHES = Segmenting(threshold=0.4, min_pause=PAUSE, margin=MARGIN, max_length=20.0)
_LONGEST_PASSAGE = 60.0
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

    def __call__(self, waveform: Tensor, lengths: Tensor) -> list[list[Phrase]]:
        scorer, counts = self.transcriber.scorer, lengths.tolist()
        seconds = [count / scorer.framing.sample_rate for count in counts]
        longer = [item for item, own in enumerate(seconds) if own > _ONE_BREATH]
        stretches: dict[int, list[Stretch]] = {}
        if longer:
            detected = self._stretches(*some_items(waveform, lengths, longer))
            stretches = dict(zip(longer, detected, strict=True))
        found = {
            item: self._in_stretches(waveform[item, : counts[item]], own)
            for item, own in stretches.items()
            if len(own) > 1 or seconds[item] > _LONGEST_CLIP
        }
        if whole := [item for item in range(len(counts)) if item not in found]:
            frames = scorer.frames(*some_items(waveform, lengths, whole), self.graphs.phrases)
            found |= zip(whole, self.in_frames(frames), strict=True)
        return [found[item] for item in range(len(counts))]

    def _stretches(self, waveform: Tensor, lengths: Tensor) -> Iterator[list[Stretch]]:
        detector = self.detector()
        probability, _, counts = detector(waveform, lengths)
        ratio = detector.framing.hop_length / self.transcriber.framing.hop_length
        for row, count in zip(probability.cpu().numpy(), counts.tolist(), strict=True):
            found = STRETCHES.stretches(row[:count], detector.framing.true.hop_duration)
            yield [(round(start * ratio), round(stop * ratio)) for start, stop in found]

    def _in_stretches(self, samples: Tensor, stretches: list[Stretch]) -> list[Phrase]:
        """Each is scored at its own level, so that a quiet talker is heard beside a loud one."""
        phrases = []
        for passage in self._passages(stretches):
            frames = Frames.joined([self.scored(samples, stretch) for stretch in passage])
            clock = np.concatenate([np.arange(*stretch) for stretch in passage])
            phrases += self.in_frames(frames, clock)[0]
        return phrases

    def scored(self, samples: Tensor, stretch: Stretch) -> Frames:
        """Just those frames of one recording."""
        framing, (start, stop) = self.transcriber.framing, stretch
        size = (stop - start - 1) * framing.hop_length + framing.frame_length
        piece = samples[start * framing.hop_length :][:size]
        piece = torch.nn.functional.pad(piece, (0, size - len(piece)))
        frames = self.transcriber.scorer.frames(piece[None], None, self.graphs.phrases)
        return frames.between(0, stop - start)

    def _passages(self, stretches: list[Stretch]) -> Iterator[list[Stretch]]:
        """Stretches that one phrase may span. Without rejection, a phrase may span any."""
        gaps = [following[0] - earlier[1] for earlier, following in pairwise(stretches)]
        first, longest_gap = 0, self._frames(LONGEST_PAUSE - 2 * MARGIN)
        for last, gap in enumerate(gaps if self.graphs.reject or self.graphs.spot else ()):
            is_long = stretches[last + 1][1] - stretches[first][0] > self._frames(_LONGEST_PASSAGE)
            if gap > longest_gap or is_long:
                widest = max(range(first, last + 1), key=gaps.__getitem__)
                yield stretches[first : widest + 1]
                first = widest + 1
        if stretches:
            yield stretches[first:]

    def in_frames(self, frames: Frames, clock: np.ndarray | None = None) -> list[list[Phrase]]:
        """``clock`` gives the place of each frame in its recording, if some were left out."""
        found = self.candidates(frames, clock)
        return list(map(self._accepted, found)) if self.graphs.reject else found

    def candidates(self, frames: Frames, clock: np.ndarray | None = None) -> list[list[Phrase]]:
        """The phrases on each item's best path, whatever their confidence."""
        posteriors = frames.posteriors.cpu().numpy()
        found: list[list[Phrase]] = [[] for _ in posteriors]
        for item, places in enumerate(self.located(frames)):
            for place in places:
                others = self._next_best(place, frames.scores[item])
                best, *rest = (
                    self._phrase(own, posteriors[item], clock) for own in (place, *others)
                )
                found[item].append(dataclasses.replace(best, alternatives=tuple(rest)))
        return found

    def located(self, frames: Frames) -> list[list[Located]]:
        posteriors, words = frames.posteriors.cpu().numpy(), self._words(frames)
        return [
            self._located(words[item], frames.scores[item, :size], posteriors[item, :size])
            for item, size in enumerate(frames.lengths.tolist())
        ]

    def _words(self, frames: Frames) -> list[list[Spoken]]:
        if self.graphs.phrases is None:
            model = self.transcriber.model
            assert isinstance(model, CTCModel)
            items = zip(frames.scores, frames.lengths.tolist(), strict=True)
            return [model.free_words(scores[:length]) for scores, length in items]
        decoder = self.decoder.for_spotting() if self.graphs.spot else self.decoder
        _, found = decoder.best_path(frames.scores, frames.lengths, self.graphs.phrases)
        paths = found.cpu().numpy()
        return [words_along(path, self.graphs.phrases, item) for item, path in enumerate(paths)]

    def _located(
        self, words: list[Spoken], scores: Tensor, posteriors: np.ndarray
    ) -> list[Located]:
        words = [without_silent_ends(word, posteriors[:, -1]) for word in words]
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
