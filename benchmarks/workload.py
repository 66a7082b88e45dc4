"""The audio and the model that every timing uses."""

import math
from pathlib import Path

import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes.digits import DIGITS, an4, digit_strings
from torch_pitchasr.hmm import reestimation
from torch_pitchasr.hmm.model import HMM, Stream
from torch_pitchasr.hmm.topology import whole_word_units

RATE = 8000


def speech_batch(folder: Path, items: int, seconds: float, rate: int = RATE) -> Tensor:
    """AN4's digit strings end to end, cut into equal items, in white noise at 10 dB."""
    speech = torch.cat(
        [
            clip.waveform / clip.waveform.abs().max() / 4
            for clip in digit_strings(an4(folder, "dev", rate))
        ]
    )
    samples = round(items * seconds * rate)
    speech = speech.repeat(math.ceil(samples / len(speech)))[:samples]
    return pa.mix(
        speech, torch.randn(samples, generator=torch.Generator().manual_seed(0)), 10, rate
    ).view(items, -1)


def aurora_size_model(mixtures: int = 9) -> HMM:
    """179 states over 46 channels: the packaged log-mel model, stretched to 16 states a word."""
    small = pa.Recognizer.load().with_frontend("fbank").hmm
    hmm = HMM(
        whole_word_units(dict.fromkeys(sorted(DIGITS), 16)), [Stream(46, mixtures)], small.floor
    )
    units = dict(small.units)
    source = [0, 1, 2] + [
        units[word][i * len(units[word]) // 16] for word in hmm.words for i in range(16)
    ]
    kept = min(mixtures, 9)
    for name, tensor in hmm.mixtures[0].state_dict().items():
        tensor[:, :kept] = small.mixtures[0].state_dict()[name][source, :kept]
    hmm.mixtures[0].log_weights.data = hmm.mixtures[0].log_weights.data.log_softmax(-1)
    reestimation.split_mixtures(hmm.mixtures[0], torch.tensor(mixtures))
    return hmm
