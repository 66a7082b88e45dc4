"""Forced alignment of recordings of any length."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.search.words import Word, without_overlaps

WINDOW_SECONDS = 40
_TRUSTED_SECONDS = 30
"""Of a window. Towards its end, the path does not yet know what follows."""
_MOST_WORDS_A_SECOND, _LEAD_SECONDS = 7, 2


def align_in_windows(
    align: Callable[[Tensor, Sequence[str], bool], list[Word]],
    samples: Tensor,
    words: Sequence[str],
    framing: Framing,
) -> list[Word]:
    """Each window starts where the last trusted word ended, and takes as many words as it holds.

    ``align(samples, words, open_ended)`` aligns one of them. The last few words are heard again
    before it, since a window in a long pause would take its faintest sound for the speech.
    """
    rate, aligned, start = framing.sample_rate, list[Word](), 0
    while len(aligned) < len(words):
        window = samples[start : start + WINDOW_SECONDS * rate]
        last = start + len(window) == len(samples)
        lead, again = _lead(samples, aligned, framing)
        said = words[len(aligned) - again :][: WINDOW_SECONDS * _MOST_WORDS_A_SECOND]
        found = align(torch.cat([lead, window]), said, not last)[again:]
        found = [word.later(-len(lead) / rate) for word in found]
        trusted = [word for word in found if last or word.end < _TRUSTED_SECONDS]
        aligned += [word.later(start / rate) for word in trusted]
        if last:
            break
        # A long pause is passed over up to shortly before the next word.
        following = found[len(trusted)].start if len(found) > len(trusted) else _TRUSTED_SECONDS
        seconds = max(trusted[-1].end if trusted else 1, min(following - 1, _TRUSTED_SECONDS))
        start += _sample_at(seconds, framing)
    return without_overlaps(aligned)


def _lead(samples: Tensor, aligned: Sequence[Word], framing: Framing) -> tuple[Tensor, int]:
    """The audio of the last few words, in whole hops, and how many they are."""
    recent = [word for word in aligned[-20:] if word.start > aligned[-1].end - _LEAD_SECONDS]
    if not recent:
        return samples[:0], 0
    first, end = (_sample_at(time, framing) for time in (recent[0].start, recent[-1].end))
    return samples[first:end], len(recent)


def _sample_at(seconds: float, framing: Framing) -> int:
    """Where the first frame whose centre lies after this time starts."""
    hops = math.floor(
        (round(seconds * framing.sample_rate) - framing.first_centre) / framing.hop_length
    )
    return max(0, hops + 1) * framing.hop_length
