"""All that a job reads: the utterances that are listed, and then shards, whose rows are not."""

import dataclasses
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from torch_pitchasr.io.scratch import Names
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.utterances import Utterance

Place = tuple[int, int]
"""The number of a shard, or -1 for what is listed, and the count of what came before in that."""
LISTED = -1


@dataclasses.dataclass(frozen=True)
class Corpus:
    listed: Sequence[Utterance]
    shards: Sequence[Shard] = ()
    needs_words: bool = False
    """Whether a row without a transcript has a problem."""

    def replaced(self, **changes: object) -> "Corpus":
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def files(self) -> set[Path]:
        """Those that it is known to read."""
        found = (path for u in self.listed for path in (u.source, *u.listed_in))
        of_shards = (path for shard in self.shards for path in shard.files)
        return {path for path in chain(found, of_shards) if isinstance(path, Path)}

    @property
    def has_several(self) -> bool:
        return len(list(islice(self, 2))) > 1

    def __iter__(self) -> Iterator[Utterance]:
        return (utterance for _, utterance in self.placed())

    def placed(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[Place, Utterance]]:
        """One process's share, in order."""
        for number in range(rank, len(self.listed), processes):
            yield (LISTED, number), self.listed[number]
        yield from self.rows(rank, processes)

    def rows(self, rank: int = 0, processes: int = 1) -> Iterator[tuple[Place, Utterance]]:
        """A process takes whole shards if there are enough of them, and else every so many rows.

        A shard that starts with the same id as an earlier one counts its rows anew, so its name
        goes before their ids. Any other id that comes again gets its place added.
        """
        if not self.shards:
            return
        by_shards, taken, first_ids = len(self.shards) >= processes, Names(), set[str]()
        for utterance in self.listed:
            taken.claim(utterance.id)
        for number, shard in enumerate(self.shards):
            rows = iter(shard)
            first = list(islice(rows, 1))
            prefix = f"{shard.name or number}_" if first and first[0].id in first_ids else ""
            first_ids.update(utterance.id for utterance in first if utterance.id)
            if by_shards and number % processes != rank:
                continue
            for count, utterance in enumerate(chain(first, rows)):
                name = prefix + (utterance.id or f"{shard.name}-{count}")
                while not taken.claim(name):
                    name += f"_{shard.name}-{count}" if shard.name else f"_{count}"
                if by_shards or count % processes == rank:
                    yield (number, count), self._checked(utterance, name)

    def _checked(self, utterance: Utterance, name: str) -> Utterance:
        row = utterance.row
        if row is None or row.problem:
            return utterance
        if self.needs_words and utterance.words is None:
            row = row._replace(problem="no transcript; give it a column called text")
        return utterance.replaced(id=name, row=row)
