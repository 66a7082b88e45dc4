"""Fresh copies of a few clips, so that adapting learns their conditions and not the clips."""

import random
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_pitchasr.data.augment import change_speed
from torch_pitchasr.data.clips import Clip, clip_batches
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.recognizer import Recognizer

SPEEDS = (0.9, 0.92, 0.95, 0.98, 1, 1.02, 1.05, 1.08, 1.1)
_NOISY_SHARE, _NOISE_DECIBELS = 0.8, (-10, 2)
_BEFORE_WORD, _AFTER_WORD, _SHORTEST_PAUSE = 0.05, 0.1, 0.15
_MOST_SEARCHED = 500


class Remixer:
    """Changes a clip's speed, and adds more of the noise between the words of ``clips``."""

    def __init__(self, clips: Sequence[Clip], recognizer: Recognizer) -> None:
        spoken = [clip for clip in clips if clip.words]
        self.pauses = list(_pauses(spoken[:: 1 + len(spoken) // _MOST_SEARCHED], recognizer))

    def __call__(self, clip: Clip, draw: random.Random) -> Clip:
        waveform = change_speed(clip, draw.choice(SPEEDS)).waveform
        if self.pauses and draw.random() < _NOISY_SHARE:
            gain = waveform.std() * 10 ** (draw.uniform(*_NOISE_DECIBELS) / 20)
            waveform = waveform + gain * self._noise(len(waveform), draw)
        return clip._replace(waveform=waveform)

    def _noise(self, samples: int, draw: random.Random) -> Tensor:
        pieces: list[Tensor] = []
        while sum(map(len, pieces)) < samples:
            pause = draw.choice(self.pauses)
            pieces.append(pause.flip(0) if draw.random() < 0.5 else pause)
        return torch.cat(pieces)[:samples]


@torch.no_grad()
def _pauses(clips: Sequence[Clip], recognizer: Recognizer) -> Iterator[Tensor]:
    """Each in units of its clip's level, since the clips' gains may differ."""
    rate = recognizer.sample_rate
    for batch in clip_batches(clips, rate, 60):
        waveform, lengths = pad_batch([clip.waveform for clip in batch])
        out = recognizer.frontend(waveform.to(recognizer.device), lengths)
        aligned = recognizer.decode(out, [clip.words for clip in batch])
        for clip, words in zip(batch, aligned, strict=True):
            starts = [0.0, *(word.end + _AFTER_WORD for word in words)]
            ends = [*(word.start - _BEFORE_WORD for word in words), len(clip.waveform) / rate]
            for start, end in zip(starts, ends, strict=True):
                if words and end - start > _SHORTEST_PAUSE:
                    pause = clip.waveform[round(start * rate) : round(end * rate)]
                    yield (pause - pause.mean()) / clip.waveform.std().clamp_min(1e-9)
