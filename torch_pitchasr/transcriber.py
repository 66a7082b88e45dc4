"""A scorer's frames through a decoder, to timed words: heard freely, or along a transcript."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torch_pitchasr.dsp.blocks import pieces
from torch_pitchasr.frontends import FrontendOutput
from torch_pitchasr.hmm.phones import PhoneHMM
from torch_pitchasr.scoring import Scorer
from torch_pitchasr.search import alignment
from torch_pitchasr.search.grammar import word_chain
from torch_pitchasr.search.graphs import Graph
from torch_pitchasr.search.paths import Spoken
from torch_pitchasr.search.words import Word, timed_words


class Transcriber:
    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.hmm, self.decoder = scorer, scorer.hmm, scorer.hmm.decoder
        self.framing = scorer.frontend.framing

    def search(
        self, out: FrontendOutput, graph: Graph, beeps: Tensor | None = None, forced: bool = False
    ) -> list[tuple[list[Spoken], np.ndarray]]:
        """For each item, the words on its best path, and the evidence for each of them."""
        scores, posteriors = self.scorer.for_search(out, graph, beeps, forced)
        paths = self.decoder.best_path(scores, out.lengths, graph, exact=forced)[1]
        items = enumerate(zip(paths.cpu().numpy(), posteriors.cpu().numpy(), strict=True))
        return [self.decoder.read(path, graph, item, own) for item, (path, own) in items]

    def timed(self, words: Sequence[Spoken]) -> list[Word]:
        phones = [unit.name for unit in self.hmm.units] if isinstance(self.hmm, PhoneHMM) else None
        return timed_words(words, self.framing, phones)

    def words_in(self, out: FrontendOutput, graph: Graph, beeps: Tensor | None) -> list[list[Word]]:
        return [self.timed(words) for words, _ in self.search(out, graph, beeps)]

    def words_in_blocks(self, samples: Tensor, graph: Graph) -> list[Word]:
        """One path through a long recording, which is scored a block at a time."""
        # A block holds no whole path through the graph, which pruning the scores would need.
        scorer, search = dataclasses.replace(self.scorer, beam=None), self.decoder.begin(graph, 1)
        for piece, start, stop in pieces(samples, self.framing):
            out, beeps = scorer.heard(piece, None)
            scores, posteriors = scorer.for_search(out, graph, beeps, forced=False)
            search.step(scores[:, start:stop], posteriors=posteriors[:, start:stop])
        (found,) = search.end()
        return self.timed(found[0].words) if found else []

    def aligned(
        self, out: FrontendOutput, transcripts: Sequence[Sequence[str]], open_ended: bool = False
    ) -> list[list[Word]]:
        """An item that is too short for its transcript has no words."""
        self.hmm.check_alignable({f"transcript {i}": words for i, words in enumerate(transcripts)})
        graph = self.hmm.graphs(list(map(word_chain, transcripts)), open_ended)
        return [self.timed(words) for words, _ in self.search(out, graph, forced=True)]

    def aligned_at_any_length(
        self, waveform: Tensor, lengths: Tensor, transcripts: Sequence[Sequence[str]]
    ) -> list[list[Word]]:
        front = self.scorer.frontend
        if waveform.shape[1] <= alignment.WINDOW_SECONDS * self.framing.sample_rate:
            return self.aligned(front(waveform, lengths), transcripts)

        def align_window(samples: Tensor, words: Sequence[str], open_ended: bool) -> list[Word]:
            return self.aligned(front(samples[None]), [words], open_ended)[0]

        return [
            alignment.align_in_windows(align_window, item[:length], words, self.framing)
            for item, length, words in zip(waveform, lengths.tolist(), transcripts, strict=True)
        ]
