"""The mask network's training data and its two stages."""

import random
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_pitchasr as pa
from recipes.noisy_digits.data import RATE, Material
from torch_pitchasr.data.augment import (
    change_speed,
    random_channel,
    random_noise,
    reverberate,
    shape_spectrum,
)
from torch_pitchasr.data.clips import clip_batches, pad_batch
from torch_pitchasr.data.mixing import active_power, noise_gain
from torch_pitchasr.frontends.learned import LearnedMaskFrontend
from torch_pitchasr.masks.learned import CUES, LearnedMask
from torch_pitchasr.training.masks import MaskBatch, MaskTraining, mask_batch
from torch_pitchasr.training.trainer import SeededBatches, fit

SPEEDS = (0.85, 0.9, 0.95, 1.0, 1.0, 1.05, 1.1, 1.15, 1.25)
STEPS_PER_EPOCH = 250


def digit_string(speech: Material, draw: random.Random, fsdd_share: float = 0.25) -> pa.Clip:
    """A few runs of one AN4 speaker or digits of one FSDD speaker, joined with pauses."""
    from_fsdd = bool(speech.fsdd) and draw.random() < fsdd_share
    pool = speech.fsdd if from_fsdd else speech.train
    speaker = draw.choice(pool).speaker
    own = [clip for clip in pool if clip.speaker == speaker]
    parts = draw.choices(own, k=draw.randint(1, 6) if from_fsdd else draw.randint(1, 3))
    spaced = [pad(part.waveform, (0, draw.choice((0, draw.randrange(1600))))) for part in parts]
    margin = draw.choice((0, 1600, 3200, 4000))
    waveform = pad(torch.cat(spaced), (draw.randint(0, margin), draw.randint(0, margin)))
    return pa.Clip("", waveform, sum((part.words for part in parts), ()), speaker)


def _corrupt(clip: pa.Clip, noises: Sequence[Tensor], draw: random.Random) -> tuple[Tensor, Tensor]:
    speech = shape_spectrum(clip.waveform, random_channel(RATE, draw, draw.choice((0.3, 0.6, 1.2))))
    if draw.random() < 0.12:
        speech = reverberate(
            speech, RATE, draw.uniform(0.15, 0.5), draw.uniform(3, 15), draw.getrandbits(32)
        )
    if draw.random() < 0.08:
        return speech, torch.zeros_like(speech)
    snr = draw.uniform(-5, 12) if draw.random() < 0.7 else draw.uniform(12, 28)
    noise = noise_gain(active_power(speech, RATE), snr) * random_noise(
        noises, len(speech), RATE, draw
    )
    return (speech if clip.words else 0 * speech), noise


def noisy_batches(
    clips: list[pa.Clip], noises: Sequence[Tensor], front: LearnedMaskFrontend, draw: random.Random
) -> list[MaskBatch]:
    """Each clip at a random speed in a random noise. One in forty is noise alone."""
    clips = [change_speed(clip, draw.choice(SPEEDS)) for clip in clips]
    clips = [clip._replace(words=()) if draw.random() < 1 / 40 else clip for clip in clips]
    batches = []
    for group in clip_batches([clip for clip in clips if len(clip.waveform) > 1200], RATE, 30):
        speech, noise = zip(*(_corrupt(clip, noises, draw) for clip in group), strict=True)
        padded, lengths = pad_batch(speech)
        batches.append(
            mask_batch(front, padded, pad_batch(noise)[0], lengths, [c.words for c in group])
        )
    return batches


def without_pitch(mask: LearnedMask) -> LearnedMask:
    """For the ablation: the weights of every pitch cue are zero and stay so."""
    weight = mask.network.embed.weight
    visible = torch.arange(weight.shape[1]) < CUES["spectrum"] + CUES["edge_snr"]
    weight.data *= visible
    weight.register_hook(lambda gradient: gradient * visible)
    return mask


def train_mask(
    mask: LearnedMask,
    batches: list[MaskBatch],
    epochs: int,
    folder: Path,
    decoder: pa.Recognizer | None = None,
) -> LearnedMask:
    module = MaskTraining(
        mask, epochs * STEPS_PER_EPOCH, 3e-3 if decoder is None else 1e-3, decoder, str(epochs)
    )
    stream = SeededBatches(lambda draw: draw.choice(batches), STEPS_PER_EPOCH, module)
    fit(module, stream, epochs, "cpu", folder, True, gradient_clip_val=1.0)
    return mask.requires_grad_(False)
