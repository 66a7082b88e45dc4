"""The words of a corpus."""

from collections.abc import Iterator
from pathlib import Path

from torch import Tensor

from torch_pitchasr.corpus.engine import Engine, Running
from torch_pitchasr.corpus.extraction import reader_for
from torch_pitchasr.corpus.reading import Block, Reading
from torch_pitchasr.data.shards import gather, own_share, world_size
from torch_pitchasr.io.inputs import Inputs
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.phrases import Heard
from torch_pitchasr.search.words import Word, without_overlaps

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
        self.utterances = reading.utterances(inputs)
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
        groups = self.engine.run(own_share(self.utterances))
        results = (
            (utterance.id, _joined(blocks)) for group in groups for utterance, blocks in group
        )
        if world_size() == 1:
            yield from results
            return
        merged = {name: words for share in gather(list(results)) for name, words in share}
        self.failures = [failure for share in gather(self.engine.failures) for failure in share]
        yield from ((u.id, merged[u.id]) for u in self.utterances if u.id in merged)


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
