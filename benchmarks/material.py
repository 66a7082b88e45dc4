"""A task's sentences, noises and rooms: the held-out ones, or with --dev those for choices."""

import argparse
import random
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import torch_pitchasr as pa
from recipes import held_out
from recipes.broad import corpora
from recipes.broad.rooms import Rooms, heard_through, read_response
from recipes.broad.scenes import Studio
from recipes.held_out import RATE

_DEV_NOISES, _DEV_ROOMS = 150, 32


def add_dev_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--dev", action="store_true", help="the task's twin of dev speakers, rooms and noises"
    )


def sentences(options: argparse.Namespace, every: int = 1) -> list[pa.Clip]:
    """Of LibriSpeech, in the order in which they were read."""
    if not options.dev:
        return held_out.test_clean(options, every)
    pool = corpora.speech(options, "dev")
    read = [recording for recording in pool.recordings if recording.corpus == "librispeech"]
    return [pool.clip(recording) for recording in read[::every]]


def noises(options: argparse.Namespace) -> list[Tensor]:
    """Ten seconds each."""
    if not options.dev:
        return held_out.dns_noises(options)
    studio, draw = Studio(options, "dev", RATE), random.Random(0)
    made = (studio.noise(10 * RATE, np.ones(257), draw) for _ in range(_DEV_NOISES))
    floor = 1e-3 * torch.randn(10 * RATE, generator=torch.Generator().manual_seed(0))
    return [0.02 * (torch.from_numpy(noise) + floor) for noise in made]


def responses(options: argparse.Namespace) -> list[np.ndarray]:
    """Of rooms, each from its direct sound on."""
    if not options.dev:
        return [read_response(path) for path in sorted((options.rooms / "test").glob("*.mat"))]
    rooms, draw = Rooms(options, "dev"), random.Random(0)
    return [rooms.draw(draw).talker for _ in range(_DEV_ROOMS)]


def in_rooms(clips: Sequence[pa.Clip], responses: Sequence[np.ndarray]) -> list[pa.Clip]:
    """Item i through response i, going round the responses."""
    heard = (
        heard_through(responses[number % len(responses)], clip.waveform.numpy())
        for number, clip in enumerate(clips)
    )
    return [c._replace(waveform=torch.from_numpy(h)) for c, h in zip(clips, heard, strict=True)]
