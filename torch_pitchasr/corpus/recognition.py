"""The words of a corpus."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from torch_pitchasr.corpus.engine import Engine, Running
from torch_pitchasr.corpus.extraction import reader_for
from torch_pitchasr.corpus.helpers import portions
from torch_pitchasr.corpus.jobs import Job
from torch_pitchasr.corpus.reading import Block, Reading
from torch_pitchasr.data.shards import gather, rank, world_size
from torch_pitchasr.io.corpora import Place
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.utterances import Utterance
from torch_pitchasr.passages import Passage
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.frames import Traced
from torch_pitchasr.search.phrases import Heard, Phrase
from torch_pitchasr.search.words import Word, without_overlaps

T = TypeVar("T")
# Neighbouring blocks can place a word on different sides of their boundary.
_BOUNDARY_SLACK = 0.3


class Recognition:
    """Iterate for ``(id, timed words)`` in the order of the inputs.

    Under a grammar, the words also have their ``phrases``, each with up to ``n_best`` readings.
    Unreadable inputs are skipped, and afterwards ``failures`` names them. Under torchrun each
    process decodes a share, and all of them then get every result.
    """

    def __init__(
        self,
        inputs: Inputs,
        recognizer: Recognizer | str | Path,
        *,
        reading: Reading | None = None,
        running: Running | None = None,
        n_best: int = 1,
    ) -> None:
        reading = reading or Reading()
        self.corpus = reading.corpus(inputs)
        if not isinstance(recognizer, Recognizer):
            recognizer = Recognizer.load(recognizer)
        self.recognizer = recognizer
        reader = reader_for(recognizer.frontend, reading)
        reader.in_blocks = recognizer.takes_one_path  # A phrase may lie across any cut.
        self.engine = Engine(_Recognizing(recognizer, n_best), reader, running or Running())
        self.failures = self.engine.failures
        recognizer.to(self.engine.device)

    def __iter__(self) -> Iterator[tuple[str, list[Word]]]:
        return self.each(lambda utterance, words: (utterance.id, words))

    def each(self, result: Callable[[Utterance, list[Word]], T]) -> Iterator[T]:
        """What ``result`` makes of each utterance and its words."""
        if world_size() == 1:
            yield from (result(u, _joined(own)) for u, own in self.engine.run_share(self.corpus))
            return
        places: dict[str, Place] = {}

        def share() -> Iterator[Utterance]:
            for place, utterance in self.corpus.placed(rank(), world_size()):
                places[utterance.id] = place
                yield utterance

        finished = chain.from_iterable(self.engine.run(share()))
        shares = gather({places.pop(u.id): result(u, _joined(own)) for u, own in finished})
        self.failures = list(chain(*gather(self.engine.failures)))
        merged = {place: own for share in shares for place, own in share.items()}
        yield from (merged[place] for place in sorted(merged))


class _Recognizing(Job[list[Word]]):
    """The device finds the best paths, and helpers read them."""

    def __init__(self, recognizer: Recognizer, n_best: int) -> None:
        super().__init__(recognizer)
        self.recognizer, self.n_best = recognizer, n_best

    def compute(
        self, waveform: Tensor, lengths: Tensor, blocks: list[Block], _prepared: None
    ) -> Iterable[list[Word]]:
        if not self.recognizer.takes_one_path:
            return self._phrases(waveform, lengths)
        transcriber, graph = self.recognizer.transcriber, self.recognizer.graph
        frames = transcriber.scorer.frames(waveform, lengths, graph)
        paths = [path.on_host(False) for path in transcriber.decoder.traced(frames, graph)]
        waits = [self.helpers.submit(_words_on, self.recognizer, some) for some in portions(paths)]
        return map(_own_words, (words for wait in waits for words in wait()), blocks)

    def _phrases(self, waveform: Tensor, lengths: Tensor) -> Iterable[list[Word]]:
        finder = self.recognizer.finder(self.n_best)
        if not self.helpers.are_running:
            return map(Heard, finder(waveform, lengths))
        searched = finder.searched(waveform, lengths)
        paths = ((passage, path.on_host(finder.searches_again)) for passage, path in searched)
        waits = [
            self.helpers.submit(_phrases_on, self.recognizer, some, self.n_best)
            for some in portions(paths)
        ]
        return _by_item(waits, len(waveform))


def _words_on(recognizer: Recognizer, paths: list[Traced]) -> list[list[Word]]:
    return [recognizer.transcriber.words_on(path, recognizer.graph) for path in paths]


def _phrases_on(
    recognizer: Recognizer, paths: list[tuple[Passage, Traced]], n_best: int
) -> list[tuple[int, list[Phrase]]]:
    finder = recognizer.finder(n_best)
    return [(passage.item, finder.on_path(path, passage.clock)) for passage, path in paths]


def _by_item(
    waits: list[Callable[[], list[tuple[int, list[Phrase]]]]], size: int
) -> Iterator[Heard]:
    found: list[list[Phrase]] = [[] for _ in range(size)]
    for item, phrases in chain.from_iterable(wait() for wait in waits):
        found[item] += phrases
    yield from map(Heard, found)


def _own_words(words: list[Word], block: Block) -> list[Word]:
    """The words whose middle is in the block's own part, on the utterance's clock."""
    first = block.start / block.sample_rate - _BOUNDARY_SLACK
    last = float("inf") if block.stop is None else block.stop / block.sample_rate
    shift = block.offset / block.sample_rate
    own = [word for word in words if first <= (word.start + word.end) / 2 < last]
    return [word.later(shift) for word in own] if shift else own


def _joined(blocks: list[list[Word]]) -> list[Word]:
    if len(blocks) == 1:
        return blocks[0]
    words: list[Word] = []
    for block in blocks:
        covered = words[-1].end if words else 0
        words += [word for word in block if (word.start + word.end) / 2 > covered]
    return without_overlaps(words)
