"""Phrases from audio as it arrives."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pitchasr.detector import SpeechDetector
from torch_pitchasr.dsp.boundary import as_float
from torch_pitchasr.dsp.resample import resample
from torch_pitchasr.passages import LONGEST_PAUSE, MARGIN, PAUSE, STRETCHES
from torch_pitchasr.recognizer import Recognizer
from torch_pitchasr.search.frames import Frames
from torch_pitchasr.search.phrases import Phrase
from torch_pitchasr.segments import HOLDING_SHARE
from torch_pitchasr.streaming import Stream, StreamState

_STEP = 0.06
"""Seconds of audio that the detector takes at once. Fewer would cost more, and gain little."""
_KEPT = 30.0
"""Seconds of audio, and of scores that may be the start of a phrase."""
_FIRST_LOOK = 0.33
"""Seconds of pause after which speech is searched, so that the result is ready when it is due."""
_GLANCE, _WINDOW, _SECOND_LOOK, _SETTLED = 0.3, 1.2, 3.0, 0.08
"""Spotting, in seconds: how often it scores, how much, how much for a likely phrase, and how long
after its end a phrase is believed.
"""
_WORTH_A_SECOND_LOOK = 0.1
"""Of the threshold."""


class _Searched(NamedTuple):
    frames: Frames
    clock: np.ndarray
    phrases: list[Phrase]


class Listener:
    """Feed it audio in chunks of any size, and it gives each phrase soon after its end.

    A command ends with half a second of pause. A phrase that is spotted needs none. Times run from
    the first chunk, and the memory does not grow with them.

    >>> listener = Listener(pa.Recognizer.english(["yes", "no"]), sample_rate=16000)
    >>> listener.feed(torch.zeros(320)), listener.flush()
    ([], [])
    """

    def __init__(self, recognizer: Recognizer, sample_rate: int = 16000, n_best: int = 3) -> None:
        if sample_rate < 8000:
            raise ValueError(f"listening needs at least 8000 Hz, not {sample_rate}")
        self.recognizer, self.sample_rate = recognizer, sample_rate
        self._finder = recognizer.finder(n_best)
        self._detecting = Stream(SpeechDetector(sample_rate, causal=True))
        self._restart()
        # Kernels are compiled or loaded at their first call, which must not stall live audio.
        self._samples = torch.randn(sample_rate, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            self._finder.in_frames(self._scored(0, self._now))
        self._restart()

    def _restart(self) -> None:
        self._samples, self._dropped = torch.zeros(0), 0
        self._waiting: list[Tensor] = []
        self._state: StreamState | None = None
        self._speech: tuple[int, int] | None = None
        """The stretch that is under way. All such places are the recogniser's frames."""
        self._passage: tuple[Frames, np.ndarray] | None = None
        """What has been scored and may yet become a phrase, and the place of each frame."""
        self._searched: _Searched | None = None
        """That and the stretch, while a pause may yet turn out to be inside it."""
        self._detected = self._scored_until = self._said_until = 0

    def feed(self, chunk: Any) -> list[Phrase]:
        """The phrases that ``(samples,)`` or ``(1, samples)`` finishes. Mostly there are none."""
        samples = as_float(torch.as_tensor(chunk)).detach().float().cpu()
        if samples.dim() == 0 or samples.numel() != samples.shape[-1]:
            raise ValueError(f"a chunk is one channel, (samples,), not {tuple(samples.shape)}")
        if not samples.isfinite().all():
            raise ValueError("the chunk holds NaN or infinite samples")
        self._waiting.append(samples.flatten().clone())  # A sound card reuses its buffer.
        size = round(_STEP * self.sample_rate)
        if sum(map(len, self._waiting)) < size:
            return []
        waiting = torch.cat(self._waiting)
        whole = len(waiting) // size * size
        self._waiting = [waiting[whole:].clone()]
        return [phrase for part in waiting[:whole].split(size) for phrase in self._step(part)]

    def flush(self) -> list[Phrase]:
        """The phrases that the end of the audio finishes. The next chunk starts anew at 0 s."""
        phrases = self._step(torch.cat([torch.zeros(0), *self._waiting]), is_last=True)
        self._restart()
        return phrases

    def _frames(self, seconds: float) -> int:
        return round(seconds / self.recognizer.framing.true.hop_duration)

    @property
    def _now(self) -> int:
        """The frames that have arrived whole."""
        framing = self.recognizer.framing.true
        seconds = (self._dropped + len(self._samples)) / self.sample_rate
        return max(0, math.floor((seconds - framing.frame_duration) / framing.hop_duration) + 1)

    @torch.no_grad()
    def _step(self, samples: Tensor, is_last: bool = False) -> list[Phrase]:
        self._remember(samples)
        found, self._state = self._detecting(samples[None], self._state)
        for detection in [found, self._detecting.flush(self._state)] if is_last else [found]:
            self._follow(detection.probability[0].numpy())
        if self._speech is None:
            return []
        return self._spotted(is_last) if self.recognizer.spot else self._commands(is_last)

    def _has_paused(self, since: int) -> bool:
        return self._now - since >= self._frames(PAUSE + self._detecting.look_ahead)

    def _remember(self, samples: Tensor) -> None:
        self._samples = torch.cat([self._samples, samples])
        kept = _KEPT if self._speech else _SECOND_LOOK
        if (spare := len(self._samples) - round(kept * self.sample_rate)) > 0:
            self._samples, self._dropped = self._samples[spare:], self._dropped + spare

    def _follow(self, probability: np.ndarray) -> None:
        """As a recording is cut into stretches, but with no look at what comes."""
        hop = self._detecting.framing.true.hop_duration
        for number, value in enumerate(probability.tolist(), self._detected):
            if value >= STRETCHES.threshold * (HOLDING_SHARE if self._speech else 1):
                frame = self._frames(number * hop)
                self._speech = (self._speech or (frame,))[0], frame + 1
        self._detected += len(probability)

    def _scored(self, start: int, stop: int) -> Frames:
        framing = self.recognizer.framing
        first = round(start * framing.true.hop_duration * self.sample_rate) - self._dropped
        samples = self._samples[None, max(0, first) :].to(self.recognizer.hmm.like)
        samples = resample(samples, self.sample_rate, framing.sample_rate)[0]
        return self._finder.passages.scored([(samples, (0, stop - start))])[0]

    def _extended(self, frames: Frames, start: int) -> tuple[Frames, np.ndarray]:
        """The passage up to ``start``, unless that is long past, and then these frames."""
        clock = start + np.arange(int(frames.lengths))
        if self._passage is not None:
            earlier, places = self._passage
            if start - places[-1] <= self._frames(LONGEST_PAUSE - MARGIN - _FIRST_LOOK):
                kept = _SECOND_LOOK if self.recognizer.spot else _KEPT
                first, stop = np.searchsorted(places, [start - self._frames(kept), start])
                frames = Frames.joined([earlier.between(first, stop), frames])
                clock = np.concatenate([places[first:stop], clock])
        return frames, clock

    def _commands(self, is_last: bool) -> list[Phrase]:
        """The pause counts from a phrase's last word, which the detector may place much later."""
        assert self._speech is not None
        start, end = self._speech
        first = max(start - self._frames(MARGIN), self._scored_until)
        if first >= self._now:
            return []
        if self._now - end < self._frames(_FIRST_LOOK) and not is_last:
            self._searched = None
            is_long = self._now - start >= self._frames(STRETCHES.max_length)
            return self._finished(self._search(first), has_ended=False) if is_long else []
        searched = self._searched = self._searched or self._search(first)
        if searched.phrases:
            end = min(end, self._frames(searched.phrases[-1].end))
        return self._finished(searched, has_ended=True) if is_last or self._has_paused(end) else []

    def _search(self, first: int) -> _Searched:
        frames, clock = self._extended(self._scored(first, self._now), first)
        return _Searched(frames, clock, self._finder.in_frames(frames, clock)[0])

    def _finished(self, searched: _Searched, has_ended: bool) -> list[Phrase]:
        """Speech that gives no phrase is kept for a while, since the rest may follow a pause."""
        frames, clock, phrases = searched
        self._speech, self._searched = None if has_ended else (self._now, self._now), None
        self._passage, self._scored_until = (frames, clock), int(clock[-1]) + 1
        if not has_ended:
            phrases = [p for p in phrases if self._frames(p.end + PAUSE) < self._now]
        if phrases:
            rest = int(np.searchsorted(clock, self._frames(phrases[-1].end + MARGIN)))
            self._passage = (frames.between(rest), clock[rest:]) if rest < len(clock) else None
        return phrases

    def _spotted(self, is_last: bool) -> list[Phrase]:
        """Short windows find where a phrase may be, and a longer one judges it."""
        assert self._speech is not None
        now = self._now
        if self._has_paused(self._speech[1]):
            self._speech = None
        if not now or (now - self._scored_until < self._frames(_GLANCE) and not is_last):
            return []
        start, self._scored_until = max(0, now - self._frames(_WINDOW)), now
        # The newest frames are scored again at the next glance, when more follows them.
        recent = now - self._frames(2 * _GLANCE)
        is_going_on = self._passage is not None and self._passage[1][-1] >= recent
        fresh = max(0, recent - start) if is_going_on else 0
        scored = self._scored(start, now).between(fresh)
        frames, clock = self._passage = self._extended(scored, start + fresh)
        least = _WORTH_A_SECOND_LOOK * self._finder.decoder.rejection_threshold
        (path,) = self._finder.traced(frames)
        candidates = dataclasses.replace(self._finder, n_best=1).candidates(path, clock)
        likely = [p for p in self._new(candidates, is_last) if p.confidence >= least]
        if not any(self._frames(p.end + 2 * _GLANCE + _SETTLED) >= now for p in likely):
            return []
        start = max(0, now - self._frames(_SECOND_LOOK))
        (found,) = self._finder.in_frames(self._scored(start, now), np.arange(start, now))
        phrases = self._new(found, is_last)
        self._said_until = max([self._said_until, *(self._frames(p.end) for p in phrases)])
        return phrases

    def _new(self, phrases: list[Phrase], is_last: bool) -> list[Phrase]:
        """Those that have ended, and have not been given."""
        return [
            phrase
            for phrase in phrases
            if self._frames((phrase.start + phrase.end) / 2) > self._said_until
            and (is_last or self._frames(phrase.end + _SETTLED) <= self._now)
        ]
