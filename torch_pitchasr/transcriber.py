"""A scorer's frames through a decoder, to timed words: heard freely, or along a transcript."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_pitchasr.dsp.padding import some_items
from torch_pitchasr.scoring import CTCScorer, Scorer, blocks_of
from torch_pitchasr.search import alignment
from torch_pitchasr.search.agreement import Alignment, alignment_of
from torch_pitchasr.search.alignment import Aligner, Placed
from torch_pitchasr.search.frames import Frames, Traced
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.words import Word, timed_words
from torch_pitchasr.text.tokens import Token

_MOST_WORDS_A_SECOND = 10


class Transcriber:
    def __init__(self, scorer: Scorer | CTCScorer) -> None:
        self.scorer, self.model, self.decoder = scorer, scorer.hmm, scorer.hmm.decoder
        self.framing = scorer.framing

    def search(
        self, frames: Frames, graph: Graph, exact: bool = False
    ) -> list[tuple[list[Spoken], np.ndarray]]:
        """For each item, the words on its best path, and the evidence for each of them."""
        paths = enumerate(self.decoder.traced(frames, graph, exact))
        return [self.decoder.read(own.nodes, graph, item, own.posteriors) for item, own in paths]

    def timed(self, words: Sequence[Spoken]) -> list[Word]:
        return timed_words(words, self.framing, self.model.phone_names)

    def words_in(self, frames: Frames, graph: Graph) -> list[list[Word]]:
        return [self.words_on(path, graph) for path in self.decoder.traced(frames, graph)]

    def words_on(self, path: Traced, graph: Graph) -> list[Word]:
        """Through a graph that all items share."""
        return self.timed(self.decoder.read(path.nodes, graph, 0, path.posteriors)[0])

    def words_in_blocks(self, samples: Tensor, graph: Graph) -> list[Word]:
        """One path through a long recording, which is scored a block at a time."""
        search = self.decoder.begin(graph, 1)
        for scores, posteriors, _ in blocks_of(self.scorer, samples, graph):
            search.step(scores, posteriors=posteriors)
        (found,) = search.end()
        return self.timed(found[0].words) if found else []

    def forced(self, frames: Frames, transcripts: Sequence[Sequence[Token]]) -> list[list[Word]]:
        """An item that is too short for its transcript has no words."""
        placed = self.aligner(transcripts, exact=True).whole(frames, transcripts)
        return [self.timed(own.words) for own in placed]

    def aligned(
        self, waveform: Tensor, lengths: Tensor, transcripts: Sequence[Sequence[Token]], exact: bool
    ) -> list[Alignment | None]:
        """None for an item that is too short for its transcript."""
        aligner, counts = self.aligner(transcripts, exact), lengths.tolist()
        short = [n for n, tokens in enumerate(transcripts) if self.fits_a_window(counts[n], tokens)]
        placed = {}
        if short:
            frames = self.scorer.frames(*some_items(waveform, lengths, short), None)
            found = aligner.whole(frames, [transcripts[item] for item in short])
            placed = dict(zip(short, found, strict=True))
        for item in (item for item in range(len(counts)) if item not in placed):
            blocks = blocks_of(self.scorer, waveform[item, : counts[item]], None)
            placed[item] = aligner.in_windows(blocks, transcripts[item])
        return [self.alignment(t, placed[item], exact) for item, t in enumerate(transcripts)]

    def fits_a_window(self, samples: int, tokens: Sequence[Token]) -> bool:
        most_samples = alignment.WINDOW_SECONDS * self.framing.sample_rate
        return samples <= most_samples and len(tokens) <= alignment.WINDOW_TOKENS

    def aligner(self, transcripts: Sequence[Sequence[Token]], exact: bool) -> Aligner:
        named = {f"transcript {i}": [t.word for t in own] for i, own in enumerate(transcripts)}
        self.model.check_alignable(named)
        return Aligner(self.model, 1 / self.framing.true.hop_duration, exact)

    def alignment(self, tokens: Sequence[Token], placed: Placed, exact: bool) -> Alignment | None:
        seconds = self.framing.boundary(len(placed.onsets))
        is_crowded = not placed.words and len(tokens) > _MOST_WORDS_A_SECOND * seconds
        if is_crowded or (exact and len(placed.words) < len(tokens)):
            return None
        aligned = alignment_of(tokens, placed, self.timed(placed.words), self.framing)
        aligned.guessed = self.model.vocabulary.guessed(w for own in placed.words for w in own.said)
        return aligned
