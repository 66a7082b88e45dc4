"""Training material cut out of longer utterances by forced alignment."""

from collections.abc import Collection, Sequence
from itertools import groupby

import torch_pitchasr as pa
from torch_pitchasr import Clip

Words = Sequence[tuple[str, float, float]]


def align(recognizer: pa.Recognizer, clips: Sequence[Clip]) -> list[tuple[Clip, Words]]:
    """Each clip that fits its transcript, with the times of its words."""
    aligned: list[tuple[Clip, Words]] = []
    for batch in pa.data.clip_batches(clips, recognizer.sample_rate, seconds=20):
        waveform, lengths = pa.data.pad_batch([clip.waveform for clip in batch])
        out = recognizer.frontend(waveform.to(recognizer.device), lengths)
        aligned += zip(batch, recognizer.decode(out, [clip.words for clip in batch]), strict=True)
    return sorted((pair for pair in aligned if pair[1]), key=lambda pair: pair[0].id)


def word_runs(
    clip: Clip, words: Words, vocabulary: Collection[str], sample_rate: int
) -> list[Clip]:
    """The stretches that hold only ``vocabulary``, with the pauses around them."""
    runs = []
    for wanted, group in groupby(range(len(words)), lambda i: words[i].word in vocabulary):
        if wanted:
            indices = list(group)
            first, stop = indices[0], indices[-1] + 1
            start = 0 if first == 0 else _boundary(words[first - 1].end, words[first].start)
            end = None if stop == len(words) else _boundary(words[stop].start, words[stop - 1].end)
            span = slice(
                round(start * sample_rate), None if end is None else round(end * sample_rate)
            )
            runs.append(
                Clip(
                    f"{clip.id}+{first}", clip.waveform[span], clip.words[first:stop], clip.speaker
                )
            )
    return runs


def _boundary(unwanted: float, wanted: float) -> float:
    """A cut in the pause between two words, a little clear of the unwanted one."""
    return unwanted + (wanted - unwanted) / 4
