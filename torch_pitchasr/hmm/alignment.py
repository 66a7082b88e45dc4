"""Forced alignment of words that the lexicon lacks, and of recordings of any length."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.hmm.topology import SILENCE_STATES
from torch_pitchasr.hmm.words import Word

WINDOW_SECONDS = 40
_TRUSTED_SECONDS = 30
"""Of a window. Towards its end, the path does not yet know what follows."""
_MOST_WORDS_A_SECOND = 7


def with_any_speech(scores: Tensor) -> Tensor:
    """One more state, whose likelihood is the mean of those of all the states of speech."""
    speech = scores[..., SILENCE_STATES:]
    return torch.cat([scores, speech.logsumexp(-1, keepdim=True) - math.log(speech.shape[-1])], -1)


def align_in_windows(
    align: Callable[[Tensor, Sequence[str], bool], list[Word]],
    samples: Tensor,
    words: Sequence[str],
    framing: Framing,
) -> list[Word]:
    """Each window starts where the last trusted word ended, and takes as many words as it holds.

    ``align(samples, words, open_ended)`` aligns one of them.
    """
    rate, aligned, start = framing.sample_rate, list[Word](), 0
    while len(aligned) < len(words):
        window, left = samples[start : start + WINDOW_SECONDS * rate], words[len(aligned) :]
        last = start + len(window) == len(samples)
        found = align(window, left[: WINDOW_SECONDS * _MOST_WORDS_A_SECOND], not last)
        trusted = [word for word in found if last or word.end < _TRUSTED_SECONDS]
        aligned += [word.later(start / rate) for word in trusted]
        if last:
            break
        # A long pause is passed over up to shortly before the next word.
        following = found[len(trusted)].start if len(found) > len(trusted) else _TRUSTED_SECONDS
        seconds = max(trusted[-1].end if trusted else 1, min(following - 1, _TRUSTED_SECONDS))
        start += (
            round(seconds * rate) - framing.frame_length // 2
        ) // framing.hop_length * framing.hop_length + framing.hop_length
    return aligned
