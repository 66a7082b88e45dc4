"""Rebuild the packaged neural pitch tracker."""

import argparse
import random
from functools import partial

import torch
from swift_f0 import SwiftF0
from torch import Tensor
from torch.nn.functional import pad

from recipes.common import arguments, cached, parse, save_network, stage, training_noises
from recipes.pitch_tracker.voices import (
    RATE,
    STEP,
    Voice,
    model_labelled,
    resynthesized,
    sped_up,
    sung_tone,
)
from torch_pitchasr.data.augment import random_channel, random_noise, reverberate, shape_spectrum
from torch_pitchasr.data.clips import Clip
from torch_pitchasr.data.corpora import an4, fsdd
from torch_pitchasr.data.mixing import noise_gain
from torch_pitchasr.dsp.framing import Framing
from torch_pitchasr.pitch.neural import NeuralTracker
from torch_pitchasr.training.pitch import PitchBatch, PitchTraining
from torch_pitchasr.training.trainer import SeededBatches, fit

FRAMING = Framing(RATE)
STEPS_PER_EPOCH, BATCH_SECONDS = 250, 40


def prepare_voices(speech: list[Clip], options: argparse.Namespace) -> list[Voice]:
    draw, swift = random.Random(0), SwiftF0(threads=torch.get_num_threads())
    digits = sorted(fsdd(options.fsdd, range(12)), key=lambda clip: (clip.speaker, draw.random()))
    spaced = [pad(clip.waveform, (draw.randrange(800), 0)) for clip in digits]
    strings = [torch.cat(spaced[start : start + 6]) for start in range(0, len(spaced), 6)]
    real = [model_labelled(w, swift) for w in [clip.waveform for clip in speech] + strings]
    real = [voice for voice in real if voice.f0.count_nonzero() > 20]
    speeds = (0.75, 0.85, 0.92), (1.08, 1.16, 1.25), (0.8, 1.12, 1.2, 1.35), (1.45, 1.6, 1.8, 2.0)
    voices = real + [sped_up(voice, draw.choice(choice)) for voice in real for choice in speeds]
    voices += [resynthesized(sped_up(v, draw.choice((0.9, 1, 1.2, 1.4))), draw) for v in real]
    return voices + [sung_tone(draw) for _ in range(len(real) // 3)]


def excerpt(voice: Voice, samples: int, noises: list[Tensor], draw: random.Random) -> list[Tensor]:
    """A stretch of the voice through a random room, noise and channel, with its labels."""
    spare = (len(voice.waveform) - samples) // STEP
    start = draw.randint(min(0, spare), max(0, spare))
    waveform = pad(voice.waveform, (-start * STEP, start * STEP + samples - len(voice.waveform)))
    centres = (
        (FRAMING.times(int(FRAMING.count(torch.tensor(samples)))) * RATE / STEP).round().long()
    )
    index = start + centres
    inside = (index >= 0) & (index < len(voice.f0))
    f0, voicing = (label[index.clamp(0, len(voice.f0) - 1)] * inside for label in voice[1:])

    power = float(voice.waveform.square().mean() / (0.3 + 0.7 * voice.voicing.mean()))
    if draw.random() < 0.12:
        room = draw.uniform(0.15, 0.5), draw.uniform(5, 18), draw.getrandbits(32)
        waveform = reverberate(waveform, RATE, *room)
    kind = draw.random()
    if kind < 0.03:
        waveform, f0, voicing = 0 * waveform, 0 * f0, 0 * voicing
    if kind < 0.88:
        snr = draw.uniform(-5, 13) if draw.random() < 0.7 else draw.uniform(13, 40)
        waveform = waveform + noise_gain(power, snr) * random_noise(noises, samples, RATE, draw)
    waveform = shape_spectrum(waveform, random_channel(RATE, draw, draw.choice((0.5, 1, 1.5))))
    f0 = f0 * ((f0 >= 49) & (f0 <= 810))
    return [waveform * 10 ** draw.uniform(-2, 0.5), f0, voicing]


def make_batch(voices: list[Voice], noises: list[Tensor], draw: random.Random) -> PitchBatch:
    seconds = draw.choice((0.6, 1.5, 2, 2, 2.5, 2.5, 3, 4))
    samples, size = round(seconds * RATE), round(BATCH_SECONDS / seconds)
    items = [excerpt(draw.choice(voices), samples, noises, draw) for _ in range(size)]
    waveform, f0, voicing = (torch.stack(part) for part in zip(*items, strict=True))
    return PitchBatch(waveform, torch.full((size,), samples), f0, voicing, draw.random() < 0.15)


def main() -> None:
    parser = arguments(__doc__, "pitch_tracker", "an4", "fsdd", "noise/train")
    parser.add_argument("--epochs", type=int, default=20, help=f"of {STEPS_PER_EPOCH} steps each")
    options = parse(parser)
    with stage("voices"):
        speech = an4(options.an4, "train")
        voices = cached(options.out / "voices.pickle", partial(prepare_voices, speech, options))
        noises = training_noises(options.noise_train, speech)
    with stage("training"):
        torch.manual_seed(0)
        tracker = NeuralTracker(FRAMING, weights=None)
        module = PitchTraining(tracker, options.epochs * STEPS_PER_EPOCH, str(options.epochs))
        batches = SeededBatches(partial(make_batch, voices, noises), STEPS_PER_EPOCH, module)
        fit(module, batches, options.epochs, "cpu", options.out, True, gradient_clip_val=1.0)
    save_network(tracker.network, options.out / "pitch.safetensors")


if __name__ == "__main__":
    main()
