"""The recordings that are kept for evaluation, as the benchmarks mix them."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

import torch_pitchasr as pa
from recipes.peers.detectors import holds_voice

RATE = 16000


def pairs(folder: Path) -> list[tuple[Tensor, Tensor]]:
    """Clean and noisy recordings, in the order of their names."""
    return [
        tuple(pa.load_audio(folder / kind / path.name, RATE)[0][0] for kind in ("clean", "noisy"))
        for path in sorted((folder / "clean").glob("*.wav"))
    ]


def dns_noises(options: argparse.Namespace) -> list[Tensor]:
    return [noisy - clean for clean, noisy in pairs(options.dns)]


def without_voices(noises: Sequence[Tensor]) -> list[Tensor]:
    """Those that are model-labelled as holding no speech."""
    return [noise for noise in noises if not holds_voice(noise.numpy())]


def in_noises(
    clips: Sequence[pa.Clip], noises: Sequence[Tensor], snr: float | None
) -> list[pa.Clip]:
    """Item i with noise i, going round the noises. None leaves them clean."""
    if snr is None:
        return list(clips)
    mixed = (pa.mix(c.waveform, noises[i % len(noises)], snr, RATE, i) for i, c in enumerate(clips))
    return [
        clip._replace(waveform=waveform / max(1, waveform.abs().max()))
        for clip, waveform in zip(clips, mixed, strict=True)
    ]


def test_clean(options: argparse.Namespace, every: int = 1) -> list[pa.Clip]:
    clips = pa.load_clips(options.LibriSpeech / "test-clean", RATE, on_demand=True)
    return [clips[index] for index in range(0, len(clips), every)]


def digit_clips(folder: Path, rate: int) -> list[pa.Clip]:
    """The strings of digits in a part of speechocean762."""
    digits = set(pa.Recognizer.load().words)
    clips = pa.load_clips(folder, rate, on_demand=True)
    return [clips[i] for i, spoken in enumerate(clips.utterances) if set(spoken.words) <= digits]
