"""Audio that a program holds: a dataset of `datasets`, lhotse's cuts, clips, or dicts."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch_pitchasr.io.json_manifests import about_cut
from torch_pitchasr.io.shards.arrow import AUDIO_COLUMNS, ROWS_AT_ONCE, Tables
from torch_pitchasr.io.shards.rows import Shard
from torch_pitchasr.io.utterances import Samples, Utterance


def is_dataset(item: Any) -> bool:
    return hasattr(item, "with_format") and hasattr(item, "iter")


class Dataset(Tables):
    """Its tables are read as they are, so `datasets` decodes nothing."""

    def __init__(self, dataset: Any) -> None:
        super().__init__()
        self.dataset = dataset

    def __iter__(self) -> Iterator[Utterance]:
        return self.rows_of(self.dataset.with_format("arrow").iter(ROWS_AT_ONCE))


class Items(Shard):
    def __init__(self, items: Iterable[Any]) -> None:
        super().__init__()
        self.items, self.is_repeatable = items, not isinstance(items, Iterator)

    def __iter__(self) -> Iterator[Utterance]:
        return (self._row(number, item) for number, item in enumerate(self.items))

    def _row(self, number: int, item: Any) -> Utterance:
        if isinstance(item, Mapping):
            name = next((name for name in AUDIO_COLUMNS if name in item), None)
            others = {key: value for key, value in item.items() if key != name}
            return self.utterance(number, item.get(name), others)
        if hasattr(item, "load_audio") and hasattr(item, "supervisions"):
            return self._of_a_cut(number, item)
        if not (hasattr(item, "waveform") and hasattr(item, "words")):
            raise ValueError(
                f"an input is a path, a dataset, a cut, a pa.Clip or a dict with audio, and not "
                f"{type(item).__name__}"
            )
        about = {"id": item.id, "text": " ".join(item.words), "speaker": item.speaker}
        return self.utterance(number, item.waveform, about)

    def _of_a_cut(self, number: int, cut: Any) -> Utterance:
        """lhotse mixes, perturbs and loads it, when its turn comes."""
        if not cut.has_recording:
            return self.damaged(f"the cut {cut.id} has no recording", number)
        described = cut.to_dict()
        parts = [part.to_dict() for part in cut.supervisions]
        about = about_cut(described | {"duration": cut.duration, "supervisions": parts})
        audio = Samples(cut.load_audio, cut.sampling_rate, zlib.crc32(repr(described).encode()))
        return self.utterance(number, audio, about)
