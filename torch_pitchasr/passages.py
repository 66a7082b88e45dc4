"""A recording's passages: stretches of speech that one phrase may span, scored for a search."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import pad

from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.blocks import WHOLE_SECONDS
from torch_pitchasr.dsp.padding import length_buckets, pad_batch, some_items
from torch_pitchasr.scoring import CTCScorer, Scorer
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.grammar_graphs import GrammarGraphs
from torch_pitchasr.segments import Segmenting, Stretch

_ONE_BREATH, _LONGEST_CLIP = 5, 20
"""Seconds. A clip up to the first is heard as it is, and one up to the second if the detector finds
just one stretch of speech in it.
"""
PAUSE, LONGEST_PAUSE, MARGIN = 0.5, 2.0, 0.4
"""Seconds: that end a stretch of speech, that no phrase holds, and that are heard around it."""
STRETCHES = Segmenting(threshold=0.4, min_pause=PAUSE, margin=MARGIN, max_length=20.0)
_LONGEST_PASSAGE = 60.0


class Passage(NamedTuple):
    item: int
    stretches: Sequence[Stretch] = ()
    """None of them for a clip that is heard whole."""

    @property
    def clock(self) -> np.ndarray | None:
        """The place of each of its frames in the recording, if some were left out."""
        return (
            np.concatenate([np.arange(*own) for own in self.stretches]) if self.stretches else None
        )


@dataclasses.dataclass(frozen=True)
class PassageScorer:
    scorer: Scorer | CTCScorer
    graphs: GrammarGraphs
    detector: Callable[[], SpeechDetector]

    def __call__(self, waveform: Tensor, lengths: Tensor) -> Iterator[tuple[list[Passage], Frames]]:
        """In batches. Each item's passages come in order."""
        rate, counts = self.scorer.framing.sample_rate, lengths.tolist()
        longer = [item for item, count in enumerate(counts) if count > _ONE_BREATH * rate]
        detected = self._stretches(*some_items(waveform, lengths, longer)) if longer else ()
        in_parts = {
            item: stretches
            for item, stretches in zip(longer, detected, strict=True)
            if len(stretches) > 1 or counts[item] > _LONGEST_CLIP * rate
        }
        if whole := [item for item in range(len(counts)) if item not in in_parts]:
            frames = self.scorer.frames(*some_items(waveform, lengths, whole), self.graphs.phrases)
            yield list(map(Passage, whole)), frames
        passages = [Passage(n, own) for n in in_parts for own in self._together(in_parts[n])]
        recordings = {item: waveform[item, : counts[item]] for item in in_parts}
        budget = self._frames_at_once(waveform)
        for batch in _in_order(passages, budget):
            yield batch, self._of_passages(recordings, batch, budget)

    def _frames_at_once(self, waveform: Tensor) -> int:
        """As many as a batch of clips may have. A CPU would gain nothing but the padding."""
        framing = self.scorer.framing
        seconds = min(waveform.shape[1] / framing.sample_rate, WHOLE_SECONDS)
        return 0 if waveform.is_cpu else len(waveform) * framing.hops(seconds)

    def _stretches(self, waveform: Tensor, lengths: Tensor) -> Iterator[list[Stretch]]:
        detector = self.detector()
        probability, _, counts = detector(waveform, lengths)
        ratio = detector.framing.hop_length / self.scorer.framing.hop_length
        hop = detector.framing.true.hop_duration
        for row, count in zip(probability.cpu().numpy(), counts.tolist(), strict=True):
            found = STRETCHES.stretches(row[:count], hop)
            yield [(round(start * ratio), round(stop * ratio)) for start, stop in found]

    def _together(self, stretches: list[Stretch]) -> Iterator[list[Stretch]]:
        """Stretches that one phrase may span. Without rejection, a phrase may span any."""
        gaps = [following[0] - earlier[1] for earlier, following in pairwise(stretches)]
        first, frames = 0, self.scorer.framing.hops
        for last, gap in enumerate(gaps if self.graphs.reject or self.graphs.spot else ()):
            is_long = stretches[last + 1][1] - stretches[first][0] > frames(_LONGEST_PASSAGE)
            if gap > frames(LONGEST_PAUSE - 2 * MARGIN) or is_long:
                widest = max(range(first, last + 1), key=gaps.__getitem__)
                yield stretches[first : widest + 1]
                first = widest + 1
        if stretches:
            yield stretches[first:]

    def _of_passages(
        self, recordings: dict[int, Tensor], passages: list[Passage], budget: int
    ) -> Frames:
        """Each stretch is scored at its own level, so a quiet talker is heard beside a loud one."""
        parts = [(recordings[item], own) for item, stretches in passages for own in stretches]
        found: dict[int, Frames] = {}
        for bucket in length_buckets([stop - start for _, (start, stop) in parts], budget):
            found |= zip(bucket, self.scored([parts[number] for number in bucket]), strict=True)
        each = map(found.pop, range(len(parts)))
        return Frames.stacked([Frames.joined([*islice(each, len(p.stretches))]) for p in passages])

    def scored(self, parts: Sequence[tuple[Tensor, Stretch]]) -> list[Frames]:
        """Just those frames of each recording."""
        framing, pieces = self.scorer.framing, []
        for samples, (start, stop) in parts:
            size = (stop - start - 1) * framing.hop_length + framing.frame_length
            piece = samples[start * framing.hop_length :][:size]
            pieces.append(pad(piece, (0, size - len(piece))) if len(piece) < size else piece)
        waveform, lengths = pad_batch(pieces) if len(pieces) > 1 else (pieces[0][None], None)
        frames = self.scorer.frames(waveform, lengths, self.graphs.phrases)
        return [frames.between(0, b - a, item) for item, (_, (a, b)) in enumerate(parts)]


def _in_order(passages: list[Passage], budget: int) -> Iterator[list[Passage]]:
    """Batches whose padded frames stay within ``budget``."""
    batch, longest = list[Passage](), 0
    for passage in passages:
        size = sum(stop - start for start, stop in passage.stretches)
        if batch and (len(batch) + 1) * max(longest, size) > budget:
            yield batch
            batch, longest = [], 0
        batch.append(passage)
        longest = max(longest, size)
    if batch:
        yield batch
