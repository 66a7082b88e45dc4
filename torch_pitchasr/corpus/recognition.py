"""The words of a corpus."""

from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path
from typing import TypeVar

from torch import Tensor

from torch_pitchasr.corpus.engine import Engine, Running
from torch_pitchasr.corpus.extraction import reader_for
from torch_pitchasr.corpus.reading import Block, Reading
from torch_pitchasr.data.shards import gather, rank, world_size
from torch_pitchasr.io.corpora import Place
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.io.utterances import Utterance
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.phrases import Heard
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
        reading, self.n_best = reading or Reading(), n_best
        self.corpus = reading.corpus(inputs)
        if not isinstance(recognizer, Recognizer):
            recognizer = Recognizer.load(recognizer)
        self.recognizer = recognizer
        reader = reader_for(recognizer.frontend, reading)
        reader.in_blocks = recognizer.takes_one_path  # A phrase may lie across any cut.
        self.engine = Engine(self._decode, reader, running or Running())
        self.failures = self.engine.failures
        recognizer.to(self.engine.device)

    def _decode(self, waveform: Tensor, lengths: Tensor, blocks: list[Block]) -> list[list[Word]]:
        if not self.recognizer.takes_one_path:
            return [Heard(own) for own in self.recognizer.finder(self.n_best)(waveform, lengths)]
        return list(map(_own_words, self.recognizer.hear(waveform, lengths), blocks))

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


def _own_words(words: list[Word], block: Block) -> list[Word]:
    """The words whose middle is in the block's own part, on the utterance's clock."""
    first = block.start / block.sample_rate - _BOUNDARY_SLACK
    last = float("inf") if block.stop is None else block.stop / block.sample_rate
    shift = block.offset / block.sample_rate
    return [word.later(shift) for word in words if first <= (word.start + word.end) / 2 < last]


def _joined(blocks: list[list[Word]]) -> list[Word]:
    if len(blocks) == 1:
        return blocks[0]
    words: list[Word] = []
    for block in blocks:
        covered = words[-1].end if words else 0
        words += [word for word in block if (word.start + word.end) / 2 > covered]
    return without_overlaps(words)
