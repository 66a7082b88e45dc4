"""An utterance's signal-to-noise ratio, from what the enhancer keeps and what it takes away."""

import numpy as np
import torch
from torch.nn.functional import pad

from torch_pitchasr.corpus.reading import Block
from torch_pitchasr.dsp.padding import pad_batch
from torch_pitchasr.dsp.resample import resample, resampled_lengths
from torch_pitchasr.enhancer import Enhancer

_RATE, _HOP = 16000, 160
_HANGOVER, _MARGIN = 20, 10 ** (-15.9 / 10)
"""As in ITU-T P.56: speech is active for so many hops after it was this near to its level."""
_LEAST, _MOST = -20.0, 60.0


class SpeechAndNoise:
    """Gives the power of each in every 10 ms of some blocks, whatever rate the job works at."""

    def __init__(self, device: torch.device) -> None:
        # These weights keep a room's echoes, which are no noise.
        self.enhancer, self.device = (
            Enhancer(_RATE, attenuation=60, weights="v2").to(device),
            device,
        )

    def __call__(self, blocks: list[Block]) -> list[np.ndarray]:
        waveform, lengths = (x.to(self.device) for x in pad_batch([b.waveform for b in blocks]))
        rates = blocks[0].source_rate, _RATE
        waveform, lengths = resample(waveform, *rates, lengths), resampled_lengths(lengths, *rates)
        waveform = pad(waveform, (0, self.enhancer.framing.frame_length))
        speech = self.enhancer(waveform, lengths)
        both = torch.stack([speech, waveform - speech], 1).unfold(2, _HOP, _HOP)
        powers, counts = both.var(-1, correction=0).mT.cpu().numpy(), (lengths // _HOP).tolist()
        return [
            own[:count][block.kept(block.sample_rate * _HOP / _RATE)]
            for own, count, block in zip(powers, counts, blocks, strict=True)
        ]


def snr_of(powers: np.ndarray) -> np.ndarray:
    """The active speech level over the noise's power, in decibels, from ``(hops, 2)``."""
    speech, noise = powers.astype(float).T
    if not speech.any():
        return np.array(_LEAST, np.float32)
    held, level = _held(speech), speech.mean()
    for _ in range(5):
        level = speech.sum() / np.count_nonzero(held >= _MARGIN * level)
    ratio = 10 * np.log10(level / (noise.mean() + level * 10 ** (-_MOST / 10)))
    return np.array(max(ratio, _LEAST), np.float32)


def _held(power: np.ndarray) -> np.ndarray:
    padded = np.pad(power, (_HANGOVER, 0))
    return np.lib.stride_tricks.sliding_window_view(padded, _HANGOVER + 1).max(1)
