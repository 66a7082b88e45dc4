"""F0 errors on FDA at 8 kHz beside six peers, and the share of noise that is called voiced.

Each peer's voicing threshold is chosen on AN4's dev speakers in the training noises, against
model-labelled F0. Their tracks are kept under --out.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import resample_poly

import torch_pitchasr as pa
from recipes import held_out
from recipes.common import arguments, cached, parse, stage
from recipes.digits import an4
from recipes.peers import pitch as peers
from recipes.pitch_tracker.voices import model_labels
from torch_pitchasr.evaluation import markdown_table

RATE, SEARCH, SNRS = 8000, peers.Search(60, 400), (None, 10, 5, 0)
OURS = {
    "neural": {},
    "neural, causal": {"causal": True},
    "neural, v1": {"weights": "v1"},
    "comb": {"name": "comb"},
}
SCORING = {"SwiftF0": peers.swift, "FCPE": peers.fcpe, "CREPE": peers.crepe}
DECIDING = {
    "RAPT": (peers.rapt, np.arange(-0.6, 0.71, 0.1)),
    "Praat": (peers.praat, np.arange(0.25, 0.76, 0.05)),
}
Tracks = Sequence[peers.Track]


class Labelled(NamedTuple):
    name: str
    audio: list[np.ndarray]
    references: list[np.ndarray]
    step: float

    def sampled(self, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
        """The tracks at the references' times, and the references."""
        times = (np.arange(len(reference)) * self.step for reference in self.references)
        found = [track.at(when) for track, when in zip(tracks, times, strict=True)]
        return np.concatenate(found), np.concatenate(self.references)

    def errors(self, tracks: Tracks) -> float:
        return 100 * peers.frame_errors(*self.sampled(tracks)).mean()

    def cents(self, tracks: Tracks) -> float:
        """The mean absolute error of the voiced frames that are right."""
        f0, truth = self.sampled(tracks)
        right = (truth > 0) & ~peers.frame_errors(f0, truth)
        return 1200 * np.abs(np.log2(f0[right] / truth[right])).mean()


def mixed(
    clean: Sequence[torch.Tensor], noises: list, snrs: Sequence[float | None]
) -> list[np.ndarray]:
    return [
        (x if snr is None else pa.mix(x, noises[i % len(noises)], snr, RATE, i)).double().numpy()
        for i, (x, snr) in enumerate(zip(clean, snrs, strict=False))
    ]


def fda(options: argparse.Namespace) -> list[Labelled]:
    files, noises = sorted(options.fda.glob("*.wav")), pa.data.load_noises(options.noise_test)
    references = [np.loadtxt(path.with_suffix(".f0ref")) for path in files]
    clean = [pa.load_audio(path, RATE)[0][0] for path in files]
    return [
        Labelled(
            f"fda {snr}", mixed(clean, list(noises.values()), [snr] * len(files)), references, 0.015
        )
        for snr in SNRS
    ]


def dev(options: argparse.Namespace) -> Labelled:
    clean = [clip.waveform for clip in an4(options.an4, "dev", RATE)[::4]]
    labels = [model_labels(resample_poly(waveform.numpy(), 2, 1))[0] for waveform in clean]
    noises = list(pa.data.load_noises(options.noise_train).values())
    return Labelled("dev", mixed(clean, noises, SNRS * len(clean)), labels, 0.005)


def ours(settings: dict, audio: list[np.ndarray], field: str = "f0") -> Tracks:
    tracker = pa.pitch_tracker(sample_rate=RATE, **settings)
    found = (tracker(torch.tensor(samples).float()[None]) for samples in audio)
    return [peers.Track(track.times.numpy(), getattr(track, field)[0].numpy()) for track in found]


def tuned_peer(
    name: str, options: argparse.Namespace
) -> tuple[float, Callable[[Labelled], Tracks]]:
    def tracks(threshold: float, material: Labelled) -> Tracks:
        if name in DECIDING:
            return [DECIDING[name][0](x, RATE, SEARCH, threshold) for x in material.audio]
        scored = cached(
            options.out / name / f"{material.name}.pickle",
            lambda: [SCORING[name](samples, RATE, SEARCH) for samples in material.audio],
        )
        return [track.above(threshold) for track in scored]

    chosen_on = cached(options.out / "dev.pickle", lambda: tuple(dev(options)))
    choices = DECIDING[name][1] if name in DECIDING else np.geomspace(0.002, 0.98, 150)
    best = min(choices, key=lambda t: Labelled(*chosen_on).errors(tracks(t, Labelled(*chosen_on))))
    return best, partial(tracks, best)


def calibration_error(probabilities: np.ndarray, truth: np.ndarray) -> float:
    """The mean gap between the stated and the observed share of voicing, over ten bins."""
    bins = np.minimum((10 * probabilities).astype(int), 9)
    return 100 * np.abs(np.bincount(bins, probabilities - (truth > 0))).sum() / len(truth)


def main() -> None:
    parser = arguments(__doc__, "pitch", "fda", "an4", "noise/train", "noise/test", "dns")
    parser.add_argument(
        "--beside", nargs="*", choices=[*SCORING, *DECIDING], default=[*SCORING, *DECIDING]
    )
    options = parse(parser)
    conditions, rows = fda(options), []
    trackers = {
        name: lambda given, own=settings: ours(own | SEARCH._asdict(), given.audio)
        for name, settings in OURS.items()
    }
    for name in options.beside:
        threshold, track = tuned_peer(name, options)
        trackers[f"{name} at {threshold:.2g}"] = track
    for name, track in trackers.items():
        with stage(name):
            found = [(condition, track(condition)) for condition in conditions]
        errors = [f"{condition.errors(tracks):.2f}" for condition, tracks in found]
        rows.append([name, *errors, *(f"{c.cents(tracks):.1f}" for c, tracks in found[::3])])
    header = ["frame errors, %", "clean", "10 dB", "5 dB", "0 dB", "cents, clean", "cents, 0 dB"]
    print(markdown_table(header, rows))
    gaps = (
        calibration_error(*c.sampled(ours(SEARCH._asdict(), c.audio, "voicing")))
        for c in conditions
    )
    print("Calibration error of the voicing, in points:", *(f"{gap:.2f}" for gap in gaps))
    noises = held_out.dns_noises(options)
    for label, chosen in ("all", noises), ("no voice", held_out.without_voices(noises)):
        for weights in "v2", "v1":
            tracker = pa.pitch_tracker(sample_rate=held_out.RATE, weights=weights)
            voiced = torch.cat([tracker(noise[None]).f0[0] > 0 for noise in chosen]).float().mean()
            print(f"DNS noises, {label} ({len(chosen)}), {weights}: {voiced:.2%} of frames voiced")


if __name__ == "__main__":
    main()
